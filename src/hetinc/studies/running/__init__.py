"""Running many fits of one kind, for the bootstrap, Monte Carlo studies, profiles and multistart.

`replications.Runner` is the entry point, and `outcomes` defines what it keeps of each fit. It fits problems
one by one, or hands them to `batches` (many searches in one compiled program), to `cluster` (an executor or
Dask) or to `reweighted` (a faster bootstrap, which copies no rows).
"""
