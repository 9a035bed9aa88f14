"""Covariances of the coefficients, computed on the whitened regression."""
