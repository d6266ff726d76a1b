"""Step 3: a problem's objective, as a pure function of the free parameters."""
