"""Running many fits of one kind, for the bootstrap, Monte Carlo studies, profiles and multistart.

`replications.Runner` is the entry point, and `outcomes` defines what it keeps of each fit. `plans`
says how each is searched. The runner fits problems one by one, or hands them to `batches` (many searches in
one compiled program), to `cluster` (an executor or Dask) or to `reweighted` (a bootstrap that copies no
rows).
"""
