"""Coefficient tables, hypothesis tests and predictions."""
