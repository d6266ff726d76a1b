"""Step 6: what is checked and added once the estimates and their errors are known."""
