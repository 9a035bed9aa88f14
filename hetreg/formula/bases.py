"""Transforms that learn from the rows: scaling, polynomials and splines, with R's arguments.

Users call these in a formula, as in ``poly(x, 3)``, so each checks its arguments. A *basis* is
several columns made from one. What a transform learns from the fitted rows, such as a mean or the
knots, it puts in the dict `_state`. On new rows it is given that dict again, and reuses it.
Under frequency weights it learns as if each row were repeated by its entry in `_counts`.

The messages are clauses, because they follow "Cannot evaluate the formula term ...:".
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from formulaic import transforms
from numpy.typing import ArrayLike

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.checks import check_flag, check_whole
from hetreg.errors import HetregError
from hetreg.formula import counted
from hetreg.formula.operators import numeric
from hetreg.formula.regressor import Regressor, basis
from hetreg.internals.of_formulaic import call_with_state
from hetreg.limits import MAX_SPLINE_DEGREE, check_columns, check_count
from hetreg.linalg.r_factor import upper_factor
from hetreg.linalg.triangular import upper_inverse

TransformState = dict[str, Any]
"""What one call learned from the fitted rows. It is empty until the call has seen them."""

_BoundaryKnots = Sequence[float | None]
"""The lower and the upper boundary knot. None stands for that end of the range of x."""

# The check of memory allows for the working arrays that are alive beside a basis as it is made.
_COPIES_OF_A_BASIS = 3

_CUBIC = 3


# Scaling


def scale(
    x: ArrayLike,
    center: bool | float = True,
    scale: bool | float = True,
    ddof: int = 1,
    *,
    _state: TransformState,
    _counts: Array | None = None,
) -> Array:
    """(x − c)/s, as R's ``scale``.

    True makes c the mean, and s the root of Σ(x − c)²/(n − ddof). False leaves that step out, and
    a number is used as it is.
    """
    learns_from_rows = center is True or scale is True
    state = _state if learns_from_rows else {}
    x = _finite_floats(x)

    if _counts is not None:
        if center is True:
            center = counted.mean(x, _counts)
        if scale is True:
            scale = counted.root_mean_square(x - center, _counts, ddof)

    scaled: Array = call_with_state(transforms.scale, state, x, center, scale, ddof)
    return scaled


def center(x: ArrayLike, *, _state: TransformState, _counts: Array | None = None) -> Array:
    """x less its mean."""
    return scale(x, scale=False, _state=_state, _counts=_counts)


def standardize(
    x: ArrayLike,
    center: bool | float = True,
    rescale: bool | float = True,
    ddof: int = 0,
    *,
    _state: TransformState,
    _counts: Array | None = None,
) -> Array:
    """patsy's form of `scale`, whose variance divides by n."""
    return scale(x, center, rescale, ddof, _state=_state, _counts=_counts)


# Polynomials


def poly(
    x: ArrayLike,
    degree: int = 1,
    raw: bool = False,
    *,
    _state: TransformState,
    _counts: Array | None = None,
) -> Regressor:
    """Polynomials in x of degree 1 to `degree`, as R's ``poly``.

    Over the fitted rows they have unit length, and are orthogonal to each other and to a constant.
    With `raw` they are the plain powers x, x², ....
    """
    x = _finite_floats(x)
    degree = _check_n_columns(degree, "degree", len(x))
    if check_flag(raw, "raw"):
        return basis(x**power for power in range(1, degree + 1))

    is_fitting = not _state
    if is_fitting and degree >= len(np.unique(x)):
        raise HetregError("the degree must be less than the number of distinct values")

    # The result is the same for any units, and standard ones keep high degrees in range.
    standardized = scale(x, _state=_state.setdefault("units", {}))
    polynomials = np.asarray(call_with_state(transforms.poly, _state, standardized, degree))

    if _counts is not None:
        _state["recombination"] = _orthonormalizer(polynomials, _counts)
    if "recombination" in _state:
        polynomials = _with_constant(polynomials) @ _state["recombination"]
    return basis(polynomials.T)


def _orthonormalizer(polynomials: Array, counts: Array) -> Array:
    """(d + 1, d): what takes [1 | P] to the polynomials that are orthonormal over repeated rows.

    It is R⁻¹ without its first column, for √counts·[1 | P] = QR. R is triangular with a positive
    diagonal, so each polynomial keeps its degree and its sign.
    """
    r = upper_factor(np.sqrt(counts)[:, None] * _with_constant(polynomials))
    r *= np.sign(r.diagonal())[:, None]
    return upper_inverse(r)[:, 1:]


def _with_constant(columns: Array) -> Array:
    return np.column_stack([np.ones(len(columns)), columns])


# Splines


def bs(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: _BoundaryKnots | None = None,
    *,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    _state: TransformState,
    _counts: Array | None = None,
) -> Regressor:
    """B-splines, as R's ``splines::bs``. The keywords after the ``*`` are patsy's names.

    With m inner knots there are m + degree columns, and one more with `intercept`. `df` gives the
    number of columns instead, and the knots are then placed at quantiles of x. Past a boundary
    knot, the last polynomial piece continues.
    """
    x = _finite_floats(x)
    intercept = check_flag(intercept or include_intercept, "intercept")
    degree = check_whole(degree, "degree")
    check_count(degree, MAX_SPLINE_DEGREE, "the degree", "Raise df instead")

    boundary = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
    df_without_knots = degree + 1 if intercept else degree
    all_knots = _place_knots(x, df, knots, boundary, df_without_knots, _state, _counts)
    lower, upper = all_knots[0], all_knots[-1]
    if x.min() < lower or x.max() > upper:
        warn(
            "spline-extrapolation",
            "bs() is extrapolating past its boundary knots, where it is unreliable. Try ns().",
        )

    columns = transforms.basis_spline(
        x,
        knots=all_knots[1:-1].tolist(),
        degree=degree,
        include_intercept=intercept,
        lower_bound=lower,
        upper_bound=upper,
        extrapolation="extend",
    )
    return basis(columns.values(), columns.keys())


def ns(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    Boundary_knots: _BoundaryKnots = (None, None),
    *,
    _state: TransformState,
    _counts: Array | None = None,
) -> Regressor:
    """Natural cubic splines, as R's ``splines::ns``: straight at and past the boundary knots.

    Let B(x) be the row of p cubic B-splines, continued past each boundary knot along its tangent.
    The result is B(x)·N, where the p − 2 orthonormal columns of N span the coefficients that give
    a second derivative of 0 at both boundary knots. With m inner knots that makes m + 1 columns,
    and one more with `intercept`.
    """
    from scipy.interpolate import BSpline  # slow to import, and few fits need it

    x = _finite_floats(x)
    intercept = check_flag(intercept, "intercept")
    df_without_knots = 2 if intercept else 1
    all_knots = _place_knots(x, df, knots, Boundary_knots, df_without_knots, _state, _counts)
    lower, upper = all_knots[0], all_knots[-1]
    inner_knots = all_knots[1:-1]
    if len(inner_knots) and (inner_knots[0] == lower or inner_knots[-1] == upper):
        raise HetregError("an inner knot falls on a boundary; lower df, or give knots=")

    # Each column of the identity picks out one B-spline. They sum to 1, so the first is left out
    # where the model has an intercept of its own.
    padded_knots = np.pad(all_knots, _CUBIC, mode="edge")
    coefficients = np.eye(len(padded_knots) - _CUBIC - 1)
    if not intercept:
        coefficients = coefficients[:, 1:]
    b_splines = BSpline(padded_knots, coefficients, _CUBIC)

    clipped = np.clip(x, lower, upper)
    b_values = b_splines(clipped) + (x - clipped)[:, None] * b_splines(clipped, nu=1)  # (n, p)

    second_derivatives = b_splines(np.array([lower, upper]), nu=2)  # (2, p)
    q, _ = np.linalg.qr(second_derivatives.T, mode="complete")
    null_space = q[:, 2:]
    return basis((b_values @ null_space).T)


def cr(x: ArrayLike, *args: Any, **kwargs: Any) -> Any:
    """formulaic's natural cubic regression splines, with its arguments."""
    return _cubic("cr", x, *args, **kwargs)


def cc(x: ArrayLike, *args: Any, **kwargs: Any) -> Any:
    """formulaic's cyclic cubic regression splines, with its arguments."""
    return _cubic("cc", x, *args, **kwargs)


def _cubic(
    name: Literal["cr", "cc"],
    x: ArrayLike,
    df: int | None = None,
    *args: Any,
    _state: TransformState,
    **kwargs: Any,
) -> Any:
    """Call formulaic's spline of this name, once it is known that the basis is not too large."""
    x = _finite_floats(x)
    if df is not None:
        df = _check_n_columns(df, "df", len(x))

    positional_knots = args[0] if args else None  # formulaic takes them straight after df
    knots: Any = kwargs.get("knots", positional_knots)
    _check_n_columns(np.size(knots), "knots", len(x), minimum=0)

    is_fitting = not _state
    if is_fitting and df is not None and df > len(x):
        raise HetregError(f"df is above the number of rows, {len(x):,}; lower it")
    return call_with_state(transforms.TRANSFORMS[name], _state, x, df, *args, **kwargs)


def _place_knots(
    x: Array,
    df: int | None,
    knots: ArrayLike | None,
    boundary: _BoundaryKnots,
    df_without_knots: int,
    state: TransformState,
    counts: Array | None,
) -> Array:
    """The lower boundary knot, the inner knots in order, and the upper boundary knot.

    A basis with no inner knot has `df_without_knots` columns, and each knot adds one. So `df` asks
    for m = df − df_without_knots knots. They go at the quantiles j/(m + 1), for j = 1 to m, of the
    x that lie within the boundary.
    """
    if "knots" in state:
        return np.asarray(state["knots"])
    if df is not None and knots is not None:
        raise HetregError("give df or knots, not both")

    lower, upper = boundary
    learns_from_rows = df is not None or lower is None or upper is None
    if lower is None:
        lower = x.min()
    if upper is None:
        upper = x.max()

    inner_knots = np.sort(np.ravel([] if knots is None else knots))
    _check_n_columns(len(inner_knots), "knots", len(x), minimum=0)
    if df is not None:
        df = _check_n_columns(df, "df", len(x), minimum=max(df_without_knots, 1))
        n_inner = df - df_without_knots
        probabilities = np.linspace(0, 1, n_inner + 2)[1:-1]
        is_within = (x >= lower) & (x <= upper)
        if counts is None:
            inner_knots = np.quantile(x[is_within], probabilities)
        else:
            inner_knots = counted.quantiles(x[is_within], counts[is_within], probabilities)

    # "not <" also catches a boundary that is NaN.
    if not lower < upper or (inner_knots < lower).any() or (inner_knots > upper).any():
        raise HetregError("the knots must lie between two distinct boundary knots")

    all_knots = np.array([lower, *inner_knots, upper], dtype=float)
    if learns_from_rows:
        state["knots"] = all_knots
    return all_knots


# Checks of the arguments


def _finite_floats(x: ArrayLike) -> Array:
    values = np.asarray(numeric(x))
    if values.dtype.kind != "f" or values.ndim != 1 or len(values) == 0:
        raise HetregError("it needs one column of numbers")
    if not np.isfinite(values).all():
        raise HetregError("its argument is NaN or infinite on some rows; filter those rows first")
    return values.astype(float, copy=False)


def _check_n_columns(value: object, name: str, n_rows: int, minimum: int = 1) -> int:
    """An argument that sets the width of a basis, as a whole number within the limits."""
    n_columns = check_whole(value, name, minimum)
    check_columns(n_columns, _COPIES_OF_A_BASIS * n_rows, "the basis", f"Lower {name}")
    return n_columns
