"""The plain record of a fit, and its JSON."""
