"""Least squares by passes over row blocks. Arrays only."""
