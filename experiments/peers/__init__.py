"""Programs in Numba that share no code with hetinc: what it is timed against and checked against."""
