"""Correlation structures, one to a file. base.py says what each must provide."""
