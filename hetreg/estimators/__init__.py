"""The estimators of y = Xβ + e, where Var(e) = σ²Ω.

Each one finds a whitening of the rows, and ends in `solving.least_squares`, which returns a
`solution.Solution`. They differ in where the whitening comes from:

- `known`: OLS, WLS and GLS, for which the user gives Ω.
- `feasible`: FGLS, which estimates Ω by moments, or by the search in `likelihood`.
- `irls`: M-estimation, which weights each row by the size of its residual.

`batched` runs the last two on many bootstrap or simulated replicates at once.
"""
