"""Variance models, one to a file."""
