"""Step 6: what is checked and added once the estimates and their errors are known.

`status` and `plausibility` judge each estimate. `fit` sets the model's moments beside the data's, and
`specification_tests` tests a model that was fitted by likelihood. `assumptions` varies what the model
assumes, and `inversion` gives intervals that do not rest on a standard error. `findings` is the form in
which an estimator hands over its additions.
"""
