"""Models of the errors: variance models, correlation structures, losses and a known Ω.

The errors have the covariance σ²Ω, with Ω = D^½ C D^½. A variance model gives the diagonal matrix
D, and a correlation structure gives the correlation matrix C.
"""
