"""Step 1 of estimation: the data moments and their sampling covariance.

`cells` measures moments from a panel, with the help of `terms`, and `influence` keeps the households'
influence functions. `tables` holds moments without their panel, and `files` stores them as JSON.
`external_labels` and `external_covariance` check a table of moments that another program made.
`reweighted` measures moments on a bootstrap resample, from how often it draws each household.
"""
