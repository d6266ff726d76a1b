"""Guvenen and Smith (2010): income risk inferred from consumption choices."""
