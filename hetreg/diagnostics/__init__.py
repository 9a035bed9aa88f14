"""Checks of a finished Fit: tests of its residuals, and the coverage study."""
