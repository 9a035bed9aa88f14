"""Fits on a Dask DataFrame: the in-memory code runs on each partition, and the results merge."""
