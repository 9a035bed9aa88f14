"""The pairs and wild bootstraps.

- `schemes` has the public classes, and the steps that the two bootstraps share.
- `randomness` draws the counts and the multipliers.
- `pairs` and `wild` turn those draws into coefficients, with the help of `resampler`.
- `draws` takes the covariance of those, and `replicates` makes intervals and p-values.
"""
