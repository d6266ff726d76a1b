"""What is done with a model or a fit."""
