"""Estimators: each finds a whitening and returns a Solution."""
