"""Checks of a fit: heteroskedasticity, autocorrelation, influence, coverage."""
