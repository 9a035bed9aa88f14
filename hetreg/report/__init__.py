"""Finished fits for a reader: side by side, and in plots."""
