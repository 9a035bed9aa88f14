"""Tests of a finished Fit's coefficients: nested, nonlinear, wild and permutation."""
