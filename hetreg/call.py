"""The arguments that a fit was made with, and fitting again with some of them changed."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import is_dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetreg.covariance.core import CovarianceSpec
from hetreg.design.dependence import (
    Dependence,
)
from hetreg.design.design import Source
from hetreg.errors import HetregError, did_you_mean
from hetreg.estimators.choose import (
    correlation_structure,
    iterates,
    method_in_force,
    variance_model,
)
from hetreg.formula.memory import memory_of
from hetreg.formula.updating import updated_formula


class Call(NamedTuple):
    fit: Callable[..., Any]
    """It lies in a later layer than a Fit does."""
    arguments: Mapping[str, Any]
    """All but the formula, the data and the covariance."""
    vcovs: tuple[Any, ...]
    """The fit's covariance, after any earlier ones whose time it inherits."""

    def under(self, vcov: Any, before: Dependence) -> Call:
        inherits = before.covariance_time not in (None, before.modelled_time)
        return self._replace(vcovs=(*self.vcovs * inherits, _kept_vcov(vcov)))


def called(fit: Callable[..., Any], arguments: Mapping[str, Any], vcov: Any) -> Call:
    given = {name: value if value is None else _kept(value) for name, value in arguments.items()}
    return Call(fit, given, (_kept_vcov(vcov),))


def again(
    call: Call, source: Source, known: Dependence, formula: str | None, changes: Mapping[str, Any]
) -> Any:
    allowed, plan = ["data", "vcov", *call.arguments], source.spec
    for name in (name for name in changes if name not in allowed):
        raise HetregError(
            f"update takes the arguments of fit, and {name!r} is not one."
            + did_you_mean(name, allowed)
        )
    first, *later = [changes["vcov"]] if "vcov" in changes else map(_repeatable, call.vcovs)
    data = getattr(source.table, "collection", source.table)  # Dask's, or else the snapshot
    arguments = {"data": data, **_still_wanted(call.arguments, changes), **changes, "vcov": first}
    text = (
        plan.formula if formula is None else updated_formula(plan.formula, plan.regressors, formula)
    )
    named = known.covariance_variables
    texts = (found for value in (formula, *changes.values()) for found in _texts(value))
    memory = memory_of([*plan.all_variables, *named], texts)
    m = call.fit(text, memory=memory, **arguments)
    for vcov in later:
        m = m._with_vcov(vcov, memory)
    return m


def _still_wanted(old: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The old arguments, less those that only served an estimator that has gone."""
    new = {**old, **changes}
    parts = variance_model(new["variance"]), correlation_structure(new["correlation"])
    method = method_in_force(None, *parts) and method_in_force(new["method"], *parts)
    idle = ["method"] * (method is None) + ["max_iter", "tol"] * (not iterates(new["loss"], method))
    return {name: value for name, value in old.items() if name not in idle}


def _texts(value: Any) -> Iterator[str]:
    """The strings of an argument, any of which may be an expression."""
    if isinstance(value, str):
        yield value
    elif _is_ours(value) or (isinstance(value, (list, tuple)) and len(value) <= 100):
        for item in vars(value).values() if _is_ours(value) else value:
            yield from _texts(item)


def _is_ours(value: Any) -> bool:
    """Whether it is one of hetreg's frozen descriptions, such as a Cluster."""
    return is_dataclass(value) and type(value).__module__.startswith("hetreg.")


def _kept(value: Any) -> Any:
    """An argument that later edits to the caller's arrays cannot change. A matrix is not copied."""
    if value is None or isinstance(value, (str, int, float)):
        return value
    if isinstance(value, (pd.Series, pd.DataFrame, np.ndarray, list)):
        return value if getattr(value, "shape", (0,))[1:] == (len(value),) else value.copy()
    if _is_ours(value):
        own = copy.copy(value)
        vars(own).update({name: _kept(field) for name, field in vars(value).items()})
        return own
    return value


class _Supplied:
    """A `vcov` that is a matrix, or a function, which a pickle lets go of."""

    def __init__(self, function: Callable[..., Any] | None = None) -> None:
        self.function = function

    def __reduce__(self) -> Any:
        return _Supplied, ()


def _kept_vcov(vcov: Any) -> Any:
    if isinstance(vcov, (str, CovarianceSpec)):
        return _kept(vcov)
    return _Supplied(vcov if callable(vcov) else None)


def _repeatable(vcov: Any) -> Any:
    if isinstance(vcov, _Supplied) and vcov.function is None:
        raise HetregError(
            "This fit's covariance is a matrix, or a function that was lost in a pickle, so it "
            "cannot be worked out for a new fit. Pass vcov=."
        )
    return vcov.function if isinstance(vcov, _Supplied) else vcov
