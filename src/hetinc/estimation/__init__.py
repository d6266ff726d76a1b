"""Estimators that know no model: they compare a model's statistics with the data's.

A fit takes seven steps, and each has a folder.

1. `moments` measures the data's moments and their sampling covariance, and gives `Moments`.
2. `problems` joins those to a model and to the parameters to estimate, and gives a `Problem`.
3. `objectives` makes of the problem a pure function of the free parameters, an `Objective`. It is a GMM
   (minimum-distance) criterion, or minus twice a log-likelihood.
4. `search` minimises that function within the parameters' bounds, and gives the final state, a `Search`.
5. `inference` linearises the problem at that point. The `Optimum` that it gives has the standard errors
   and the overidentification test.
6. `postestimation` gives each estimate a status, and adds further tests, warnings, tables and curves.
7. `disclosure` removes whatever rests on so few households that it could identify one.

A model's `problem` function takes steps 1 and 2, and `Problem.objective` is step 3. Start reading at
`estimate.py`, which takes steps 4 to 7 in order and returns the `Result` of `result.py`. `run_record.py`
writes down what is needed to repeat the fit.
"""
