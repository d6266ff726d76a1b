"""Step 4: the search for the objective's minimum.

`minimise` runs a search from start to end. `optimisers` takes one step of it and tests for convergence, and
`steps` has the linear algebra of a step within bounds.
"""
