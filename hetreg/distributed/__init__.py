"""The same row-block passes, run by Dask."""
