"""Variance models, correlation structures and losses: values that yield a whitening."""
