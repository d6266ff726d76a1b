"""Step 4: the search for the objective's minimum."""
