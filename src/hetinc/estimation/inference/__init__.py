"""Step 5: standard errors and tests at the minimum."""
