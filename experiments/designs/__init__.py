"""Untidy panels with a known truth, one module a model, for validity.py."""
