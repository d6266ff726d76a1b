"""Step 2: a problem joins a model, the parameters to estimate and the data."""
