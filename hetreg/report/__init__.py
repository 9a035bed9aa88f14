"""Finished fits for a reader: side by side in a table, and in plots."""
