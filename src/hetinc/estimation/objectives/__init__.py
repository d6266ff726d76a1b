"""Step 3: a problem's objective, as a pure function of the free parameters.

`objective` has the interface that optimisers use and the GMM criterion, and `weights` its weighting matrices.
`gaussian` has the Gaussian likelihood, `blocks` packs the data for it, and `whitening` gives its derivatives
household by household.
"""
