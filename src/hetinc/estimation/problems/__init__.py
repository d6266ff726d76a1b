"""Step 2 of estimation: a problem, which joins a model, the parameters to estimate and the data.

`problem` is minimum distance (GMM), `indirect` is indirect inference, and `quasi_likelihood` is the
likelihood. They share `parameters` and `settings`. `recipes` lets a problem be built again from another
sample, `calibration` solves for parameters inside a fit, and `external_moments` adapts a fit to a table.
"""
