"""Step 5: standard errors and tests at the minimum.

`optimum` has what all estimators share, and `minimum_distance` and `likelihood` have each estimator's own
part. The formulas that they use are in `sandwich`, `overidentification`, `two_step` and `delta`, and
`weight_checks` warns of weights that can mislead.
"""
