"""Running many fits: one by one, in batches, or on a cluster."""
