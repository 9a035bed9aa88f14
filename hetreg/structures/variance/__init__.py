"""Variance models, one to a file. base.py says what each must provide."""
