"""Covariances of the coefficients, computed on the whitened regression.

Start with `spec` (what a covariance must provide), `sandwich` (from a meat to a covariance) and
`meat` (the two plain meats). Each family then has a file: `classical`, `hc`, `cluster`, `hac`,
`driscoll_kraay`, `ewc`, `conley` and `bootstrap`.
"""
