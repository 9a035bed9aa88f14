"""Plots of finished fits. matplotlib is imported only when one is drawn.

A plot gets a `Canvas`, draws its marks in the colours of `palette.py`, writes its titles and its
notes, and last adds its key, which needs to know how much room is left.
"""
