"""Take the dummies of factors out of a regression, without ever forming them.

By the Frisch–Waugh–Lovell theorem, the slopes of y on X and the dummies are those of y on X after
both have been regressed on the dummies. The files, in the order in which they build on each other:

    rank                 which dummies are redundant
    effects              the factors, as codes
    direct               factorisations of a system of equations
    conjugate_gradients  its solution by iteration
    reduced              the normal equations that are left once the largest factor is eliminated
    reduced_solver       which of the two methods solves those
    absorber             the residuals of columns on the dummies
    projection           leverage, an orthonormal basis of the dummies, and their determinant
"""
