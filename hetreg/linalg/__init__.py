"""The numerical methods, on plain arrays. Nothing here knows of formulas or tables.

Least squares goes from `blocks` (the rows of ``[X | y]``, a block at a time) through `r_factor`
(their triangular factor) to `lstsq` (the coefficients). Before that, `whitening` may undo a
correlation, and `absorb` may take out fixed effects.

Data are usually held transposed: p columns of n rows are a (p, n) array, so that each column of
the data is contiguous in memory.
"""
