"""Plots of finished fits. matplotlib is imported when one is drawn."""
