"""Transforms that learn from the rows: scaling, polynomials and splines, with R's arguments.

Each keeps what it learns in `_state`, as formulaic's stateful transforms do, and reuses it for
new data.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from formulaic import transforms

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.checks import check_flag, check_whole
from hetreg.errors import HetregError
from hetreg.formula.operators import numeric
from hetreg.formula.regressor import Regressor, basis
from hetreg.limits import MAX_SPLINE_DEGREE, check_columns, check_count

State = dict[str, Any]


def _floats(x: Any) -> Array:
    values = np.asarray(numeric(x))
    if values.dtype.kind != "f" or values.ndim != 1 or not len(values):
        raise HetregError("it needs one column of numbers")
    if not np.isfinite(values).all():
        raise HetregError("its argument is NaN or infinite on some rows; filter those rows first")
    return values.astype(float, copy=False)


def _size(value: Any, name: str, rows: int, least: int = 1) -> int:
    size = check_whole(value, name, least)
    check_columns(size, 3 * rows, "the basis", f"Lower {name}")
    return size


def scale(x: Any, center: Any = True, scale: Any = True, ddof: int = 1, *, _state: State) -> Any:
    state = _state if center is True or scale is True else {}
    return transforms.scale(_floats(x), center, scale, ddof, _state=state)


def center(x: Any, *, _state: State) -> Any:
    return scale(x, scale=False, _state=_state)


def standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: int = 0, *, _state: State
) -> Any:
    """patsy's `scale`, which divides by n."""
    return scale(x, center, rescale, ddof, _state=_state)


def _cubic(name: str, x: Any, df: Any = None, *args: Any, _state: State, **kwargs: Any) -> Any:
    """formulaic's ``cr`` or ``cc``, once the arguments are checked."""
    x = _floats(x)
    df = None if df is None else _size(df, "df", len(x))
    _size(np.size(kwargs.get("knots", args[0] if args else 0)), "knots", len(x), least=0)
    if df is not None and not _state and df > len(x):
        raise HetregError(f"df is above the number of rows, {len(x):,}; lower it")
    return transforms.TRANSFORMS[name](x, df, *args, _state=_state, **kwargs)


def cr(x: Any, *args: Any, **kwargs: Any) -> Any:
    return _cubic("cr", x, *args, **kwargs)


def cc(x: Any, *args: Any, **kwargs: Any) -> Any:
    return _cubic("cc", x, *args, **kwargs)


def poly(x: Any, degree: Any = 1, raw: bool = False, *, _state: State) -> Regressor:
    x = _floats(x)
    degree = _size(degree, "degree", len(x))
    if check_flag(raw, "raw"):
        return basis(x**power for power in range(1, degree + 1))
    if not _state and degree >= len(np.unique(x)):
        raise HetregError("the degree must be less than the number of distinct values")
    # The result is the same for any units, and standard ones keep high degrees in range.
    standard = scale(x, _state=_state.setdefault("units", {}))
    return basis(np.asarray(transforms.poly(standard, degree, _state=_state)).T)


def _knots(x: Array, df: Any, knots: Any, bounds: Any, fixed: int, state: State) -> Array:
    """The boundary knots with the inner ones between them. `fixed` columns need no knot."""
    if "knots" in state:
        return np.asarray(state["knots"])
    if df is not None and knots is not None:
        raise HetregError("give df or knots, not both")
    low, high = bounds
    learns = df is not None or low is None or high is None
    low, high = x.min() if low is None else low, x.max() if high is None else high
    inner = np.sort(np.ravel([] if knots is None else knots))
    _size(len(inner), "knots", len(x), least=0)
    if df is not None:
        shares = np.linspace(0, 1, _size(df, "df", len(x), max(fixed, 1)) - fixed + 2)[1:-1]
        inner = np.quantile(x[(x >= low) & (x <= high)], shares)
    if not low < high or (inner < low).any() or (inner > high).any():
        raise HetregError("the knots must lie between two distinct boundary knots")
    placed = np.array([low, *inner, high], dtype=float)
    if learns:
        state["knots"] = placed
    return placed


def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    _state: State,
) -> Regressor:
    """B-splines. Takes R's names for the arguments, and patsy's."""
    x, intercept = _floats(x), check_flag(intercept or include_intercept, "intercept")
    degree = check_whole(degree, "degree")
    check_count(degree, MAX_SPLINE_DEGREE, "the degree", "Raise df instead")
    bounds = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
    placed = _knots(x, df, knots, bounds, degree + intercept, _state)
    if x.min() < placed[0] or x.max() > placed[-1]:
        warn(
            "spline-extrapolation",
            "bs() is extrapolating past its boundary knots, where it is unreliable. Try ns().",
        )
    columns = transforms.basis_spline(
        x,
        knots=placed[1:-1].tolist(),
        degree=degree,
        include_intercept=intercept,
        lower_bound=placed[0],
        upper_bound=placed[-1],
        extrapolation="extend",
    )
    return basis(columns.values(), columns.keys())


def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = (None, None),
    *,
    _state: State,
) -> Regressor:
    """Natural cubic splines: B-splines that are straight at and past the boundary knots."""
    from scipy.interpolate import BSpline

    x = _floats(x)
    placed = _knots(x, df, knots, Boundary_knots, 1 + check_flag(intercept, "intercept"), _state)
    if len(placed) > 2 and (placed[1] == placed[0] or placed[-2] == placed[-1]):
        raise HetregError("an inner knot falls on a boundary; lower df, or give knots=")
    padded = np.pad(placed, 3, mode="edge")
    splines = BSpline(padded, np.eye(len(padded) - 4)[:, int(not intercept) :], 3)
    inside = np.clip(x, placed[0], placed[-1])
    values = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    straight = np.linalg.qr(splines(placed[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    return basis((values @ straight).T)
