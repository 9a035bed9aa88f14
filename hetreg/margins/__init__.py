"""Marginal means, contrasts and slopes. Each is L·β, where L averages rows of the design matrix.

margins
    The public functions, and the formula of L for each.
grid
    The arguments, checked: which columns split the rows, and which are set to what values.
row_weights
    How much each row counts in an average.
averaging
    L, averaged over the fit's rows or over a balanced table of levels.
design_means, derivative
    The mean of X, or of its derivative, on one table of rows.
against, contrasts
    Which contrasts of the means were asked for, and their rows of L.
families, adjustment, studentized_range
    Holm's, Tukey's and the max-t adjustments for the number of contrasts.
transform, meaning
    An increasing function of the results, and whether it makes them geometric means or ratios.
table
    Estimates, tests and intervals from L, and the printed table.
"""
