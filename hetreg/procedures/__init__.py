"""Functions of finished fits: nested tests, resampling tests and comparisons."""
