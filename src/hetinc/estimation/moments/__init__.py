"""Step 1: the data's moments and their sampling error, measured from a panel or read from a table."""
