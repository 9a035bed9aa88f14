"""`fit`: check the arguments, pick the estimator, and return a Fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hetreg.call import called
from hetreg.cautions import CautionCollector, warn, warn_of
from hetreg.checks import check_between, check_choice, check_whole
from hetreg.covariance.choose import as_spec
from hetreg.data.containers import snapshot
from hetreg.data.dataset import Dataset, is_dask
from hetreg.design.dependence import (
    Dependence,
    Independent,
)
from hetreg.design.design import Source, build_design
from hetreg.design.lag_checks import check_lags
from hetreg.design.model_spec import ModelSpec
from hetreg.errors import HetregError, listing
from hetreg.estimators.choose import (
    correlation_structure,
    iterates,
    method_in_force,
    variance_model,
)
from hetreg.estimators.feasible import FeasibleGLS
from hetreg.estimators.irls import IRLS
from hetreg.estimators.known import generalised_least_squares, weighted_least_squares
from hetreg.estimators.review import review_solution
from hetreg.formula.arguments import bind_argument, bind_atom
from hetreg.formula.lags import lags_in
from hetreg.formula.memory import Memory
from hetreg.formula.parser import split_formula
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.terms import bind_terms
from hetreg.result import Fit, make_fit
from hetreg.structures.loss import as_loss
from hetreg.structures.omega import bind_diagonal, known_whitening
from hetreg.structures.variance.base import Variance

_MAX_ITER, _TOL = 200, 1e-8
_COMBINES_WITH = {"omega": (), "loss": ("weights",)}


def fit(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    omega: Any = None,
    variance: Any = None,
    correlation: Any = None,
    loss: Any = None,
    method: str | None = None,
    vcov: Any = "classical",
    missing: str = "drop",
    max_iter: int = _MAX_ITER,
    tol: float = _TOL,
    subset: Any = None,
) -> Fit:
    """Fit y = Xβ + e with Var(e) = σ²Ω, by β = (X'Ω⁻¹X)⁻¹X'Ω⁻¹y.

    Parameters
    ----------
    formula
        As in R, such as ``"log(wage) ~ education + factor(region)"``. A formula is code. Columns
        after a ``|`` are absorbed as fixed effects: ``"y ~ x | firm + year"``.
    data
        A pandas or Dask DataFrame, a polars or pyarrow table, or a dict of columns.
    weights
        Precision weights, ∝ 1/Var(e): a column name, an expression such as ``"1/income"``, a
        Series (matched on the index) or an array (by position). A weight of 0 drops the row.
    omega
        Ω, known up to scale: dense, scipy sparse, or a vector for its diagonal.
    variance
        A variance model to estimate. ``"~ z"`` means ``ExpVariance("~ z")``.
    correlation
        `AR1`, `ARMA`, `Exchangeable`, `Unstructured` or `Spatial`.
    loss
        ``"huber"``, ``"bisquare"``, `Huber` or `Bisquare`, for M-estimation.
    method
        ``"twostep"``, ``"iterated"``, ``"ml"`` or ``"reml"``. The default is ``"twostep"``, or
        ``"reml"`` when a correlation is estimated.
    vcov
        ``"classical"``, ``"HC0"`` to ``"HC5"``, ``"HC4m"``, ``"pairs"``, ``"wild"``, a value such
        as `Cluster` or `EWC`, a k×k matrix, or a function from a Fit to a matrix. After ML or
        REML, also ``"satterthwaite"``.
    missing
        ``"drop"`` or ``"raise"``, for a row with a missing value in anything named here.
    max_iter, tol
        When an iterative estimator stops.
    subset
        True for each row to use: an expression such as ``"sex == 'Male'"``, a Series or an array.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, weights="1/x", vcov="HC3")
    >>> m.params.round(2).tolist()
    [1.22, 1.88]
    """
    return _fit(
        formula,
        data,
        memory=None,
        weights=weights,
        omega=omega,
        variance=variance,
        correlation=correlation,
        loss=loss,
        method=method,
        vcov=vcov,
        missing=missing,
        max_iter=max_iter,
        tol=tol,
        subset=subset,
    )


def _fit(
    formula: str,
    data: Any,
    *,
    memory: Memory | None,
    weights: Any,
    omega: Any,
    variance: Any,
    correlation: Any,
    loss: Any,
    method: Any = None,
    vcov: Any,
    missing: Any,
    max_iter: Any = _MAX_ITER,
    tol: Any = _TOL,
    subset: Any,
) -> Fit:
    given = {
        "weights": weights,
        "omega": omega,
        "variance": variance,
        "correlation": correlation,
        "loss": loss,
    }
    others = {
        "method": method,
        "missing": missing,
        "max_iter": max_iter,
        "tol": tol,
        "subset": subset,
    }
    _check_combination([name for name, value in given.items() if value is not None])
    model, structure = variance_model(variance), correlation_structure(correlation)
    method = method_in_force(method, model, structure)
    max_iter, tol = check_whole(max_iter, "max_iter", 1), check_between(tol, "tol", 0, 1)
    if (max_iter, tol) != (_MAX_ITER, _TOL) and not iterates(loss, method):
        raise HetregError(
            "max_iter and tol have no effect, because this fit does not iterate. Leave them out, "
            "or choose method='iterated', 'ml' or 'reml'."
        )
    robust = None if loss is None else IRLS(as_loss(loss), max_iter, tol)
    left, _, absorbing = split_formula(formula)
    obstacle = _beyond_absorbing(given, data)
    if absorbing is not None and obstacle:
        raise HetregError(
            f"Absorbed effects do not combine with {obstacle}. Enter them as dummies, as in "
            "'y ~ x + factor(firm)'."
        )
    table, spec = _table(data, given, method, model), as_spec(vcov)
    if left is None:
        raise HetregError(f"The formula {formula!r} has no response. Write it as 'y ~ x'.")
    scope = Scope(table, memory)
    with CautionCollector() as listener:
        response = bind_atom(left, "response", scope)
        diagonal = None if omega is None else bind_diagonal(omega, scope)
        arguments = structure.arguments(scope) if structure else {}
        plan = ModelSpec(
            formula,
            response,
            bind_terms(formula, MatrixRole.REGRESSORS, scope, response),
            None if weights is None else bind_argument(weights, "weights", scope),
            model.covariates(scope, response) if model else None,
            (
                *arguments.values(),
                *(spec.arguments(scope) if spec else ()),
                *filter(None, [diagonal]),
            ),
            drop_missing=check_choice(missing, "missing", ["drop", "raise"]) == "drop",
            subset=None if subset is None else bind_argument(subset, "subset", scope),
        )
        warn_of(plan.cautions(table))
        source, process = _source(plan, table, is_dask(data)), None
        if not obstacle:
            _suggest_absorbing(source)
        if omega is not None:
            design = source.in_memory("omega=")
            solution = generalised_least_squares(
                design, known_whitening(omega, diagonal, design.rows)
            )
        elif model or structure:
            if structure:
                process = structure.bind_to_rows(source.in_memory("correlation=").rows, arguments)
            solution = FeasibleGLS(model, structure, process, method, max_iter, tol)(source)
        else:
            solution = (robust or weighted_least_squares)(source)
        review_solution(solution)
        modelled = process.dependence if process else Independent()
        known = Dependence(modelled, effects=plan.regressors.effects)
        if any(lags_in(plan.all_variables)):
            check_lags(
                source.in_memory("lag()"),
                known.allowing(spec.allows(known, scope)) if spec else known,
            )
    if listener.cautions:
        solution = replace(solution, cautions=listener.cautions)
    return make_fit(solution, vcov, known, called(_fit, given | others, vcov), memory)


def _beyond_absorbing(given: dict[str, Any], data: object) -> str | None:
    others = (f"{name}=" for name in ("omega", "correlation", "loss") if given[name] is not None)
    return "a Dask DataFrame" if is_dask(data) else next(others, None)


def _suggest_absorbing(source: Source) -> None:
    recipe = source.design_infos[MatrixRole.REGRESSORS]
    for at, levels in recipe.levels.items():
        slow = len(levels) >= 500 and source.row_counts.kept * len(levels) ** 2 >= 1e9
        if slow and (at,) in recipe.terms.terms:
            with (
                CautionCollector()
            ):  # it casts no doubt on the numbers, so it is not kept as a caution
                warn(
                    "slow-dummies",
                    f"{recipe.terms.variables[at].label} has {len(levels):,} levels, and so many "
                    "dummies are slow. Absorbing it, as in 'y ~ x | firm', gives the same slopes.",
                )


def _check_combination(given: list[str]) -> None:
    for name, partners in _COMBINES_WITH.items():
        others = [other for other in given if other != name and other not in partners]
        if name in given and others:
            allowed = f"combines only with {partners[0]}=" if partners else "stands alone"
            raise HetregError(f"{name}= {allowed}. Remove {listing([f'{o}=' for o in others])}.")


def _table(
    data: object, given: dict[str, Any], method: str | None, model: Variance | None
) -> Dataset:
    if not is_dask(data):
        return data if isinstance(data, Dataset) else snapshot(data)
    from hetreg.distributed.lazy import LazyDataset, unsupported

    # Refuse before any data is read.
    for name in ("omega", "correlation", "loss"):
        if given[name] is not None:
            raise unsupported(f"{name}=")
    if method in ("ml", "reml"):
        raise unsupported(f"method={method!r}")
    if model and not model.summaries_add:
        raise unsupported(model.label)
    return LazyDataset(data)


def _source(plan: ModelSpec, table: Dataset, lazy: bool) -> Source:
    if not lazy:
        return build_design(plan, table)
    from hetreg.distributed.partitions import Partitions

    return Partitions(plan, table)
