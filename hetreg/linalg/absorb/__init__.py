"""Take the dummies of factors out of a regression, without ever forming them.

By the Frisch–Waugh–Lovell theorem, the slopes of y on X and the dummies are those of y on X after
both have been regressed on the dummies. The files, in the order in which they build on each other:

    slopes               a basis for the slopes that vary by level, as in firm[year]
    columns              the dummies and those slopes, as blocks of columns
    direct               factorisations of a system of equations
    conjugate_gradients  its solution by iteration
    reduced              the normal equations that are left once the largest factor is eliminated
    rank, slope_rank     which columns are redundant, without slopes and with them
    effects              the factors, as codes
    singletons           the rows that a level fits exactly
    reduced_solver       which of the two methods solves the normal equations
    absorber             the residuals of columns on the dummies
    projection           leverage, an orthonormal basis of the dummies, and their determinant
    unit_sums            sums in that basis, over rows or clusters

Slopes that vary by level are columns like the dummies, and the same steps absorb them.
"""
