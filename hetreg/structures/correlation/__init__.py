"""Correlation structures, one to a file."""
