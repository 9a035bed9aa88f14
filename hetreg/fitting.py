"""`fit`: from a formula and a table to a `Fit`.

The model is y = Xβ + e, with Var(e) = σ²Ω. The arguments say what is known of Ω, and that picks the
estimator. `_fit` lists the steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, get_args

from hetreg.call import (
    DEFAULT_MAX_ITER,
    DEFAULT_TOL,
    FitArguments,
    FitOptions,
    Missing,
    record_call,
)
from hetreg.cautions import CautionCollector, warn, warn_of
from hetreg.checks import check_between, check_choice, check_whole
from hetreg.covariance.choose import as_spec
from hetreg.covariance.spec import CovarianceSpec
from hetreg.data.containers import snapshot
from hetreg.data.dataset import Dataset, is_dask
from hetreg.design.dependence import Dependence, Independent, Modelled
from hetreg.design.design import Source, build_design
from hetreg.design.lag_checks import check_lags
from hetreg.design.model_spec import ModelSpec
from hetreg.design.weighting import GivenWeights, Weighting, Weights, given_weights
from hetreg.errors import HetregError, listing
from hetreg.estimators.additive import AdditiveEstimator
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
from hetreg.estimators.solution import Solution
from hetreg.formula.arguments import bind_argument, bind_subset
from hetreg.formula.binding import bind_column_or_expression
from hetreg.formula.lags import lags_in
from hetreg.formula.mistaken_formulas import warn_of_summed_responses
from hetreg.formula.parser import split_formula
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.terms import bind_terms
from hetreg.formula.variable import Variable
from hetreg.limits import explaining_memory
from hetreg.options import MatrixLike, Method, PerRow, TableLike
from hetreg.result import Fit, Vcov, make_fit
from hetreg.structures.correlation.base import Arguments, Correlation
from hetreg.structures.correlation.custom import CorrelationStructure
from hetreg.structures.loss import Loss, LossName, as_loss
from hetreg.structures.omega import bind_diagonal, known_whitening
from hetreg.structures.variance.additive import AdditiveVariance
from hetreg.structures.variance.base import Variance
from hetreg.structures.variance.custom import VarianceModel

# Solving for m dummies on n rows takes about n·m² operations. Advice to absorb a factor is worth a
# warning only if it has many levels, and that work is long enough to notice.
_MANY_LEVELS = 500
_MANY_OPERATIONS = 1e9


def fit(
    formula: str,
    data: TableLike,
    *,
    weights: Weights | None = None,
    omega: MatrixLike | PerRow | None = None,
    variance: str | Variance | VarianceModel | None = None,
    correlation: Correlation | CorrelationStructure | None = None,
    loss: LossName | Loss | None = None,
    method: Method | None = None,
    vcov: Vcov | None = None,
    missing: Missing = "drop",
    max_iter: int = DEFAULT_MAX_ITER,
    tol: float = DEFAULT_TOL,
    subset: PerRow | None = None,
    scale: float | None = None,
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
        For counts of identical rows write ``Frequency("n")``, and for a survey ``Sampling("w")``.
    omega
        Ω, known up to scale: dense, scipy sparse, or a vector for its diagonal.
    variance
        A variance model to estimate. ``"~ z"`` means ``ExpVariance("~ z")``. For a
        meta-regression, use `AdditiveVariance`.
    correlation
        `AR1`, `ARMA`, `Exchangeable`, `Toeplitz`, `Unstructured` or `Spatial`.
    loss
        ``"huber"``, ``"bisquare"``, `Huber` or `Bisquare`, for M-estimation.
    method
        ``"twostep"``, ``"iterated"``, ``"ml"`` or ``"reml"``. The default is ``"twostep"``, or
        ``"reml"`` when a correlation or an `AdditiveVariance` is estimated.
    vcov
        ``"classical"``, ``"HC0"`` to ``"HC5"``, ``"HC4m"``, ``"pairs"``, ``"wild"``, a value such
        as `Cluster` or `EWC`, a k×k matrix, or a function from a Fit to a matrix. After REML,
        also ``"kenward-roger"``; after ML or REML, ``"satterthwaite"``; and after
        `AdditiveVariance`, ``"knapp-hartung"``. The default is ``"classical"``, or ``"HC1"`` under
        `Sampling` weights.
    missing
        ``"drop"`` or ``"raise"``, for a row with a missing value in anything named here.
    max_iter, tol
        When an iterative estimator stops.
    subset
        True for each row to use: an expression such as ``"sex == 'Male'"``, a Series or an array.
    scale
        σ², if it is known. With ``weights="1/se^2", scale=1`` the variances are taken as given,
        and intervals are on the normal. By default σ² is estimated from the residuals.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, weights="1/x", vcov="HC3")
    >>> m.params.round(2).tolist()
    [1.22, 1.88]
    """
    options = FitOptions(
        weights=weights,
        omega=omega,
        variance=variance,
        correlation=correlation,
        loss=loss,
        method=method,
        missing=missing,
        max_iter=max_iter,
        tol=tol,
        subset=subset,
        scale=scale,
    )
    return _fit(FitArguments(formula, data, options, vcov))


@explaining_memory
def _fit(arguments: FitArguments[Fit]) -> Fit:
    """The steps of `fit`, which `Fit.update` runs too."""
    # Check the arguments, before any row is read.
    estimator = _choose_estimator(arguments.options)
    _check_absorbing(arguments)
    table = _open_table(arguments, estimator)
    vcov_spec = as_spec(arguments.vcov)

    with CautionCollector() as collector:
        # Bind each name in the formula and the arguments to a column or to a caller's variable.
        scope = Scope(table, arguments.memory)
        model = _bind_model(arguments, estimator, vcov_spec, scope)
        warn_of(model.spec.cautions(table))

        # Choose the rows, and build y and X.
        source = _build_source(model.spec, table, on_dask=is_dask(arguments.data))
        if _obstacle_to_absorbing(arguments) is None:
            _suggest_absorbing(source)

        # Estimate β, and whatever is unknown in Ω.
        solution, modelled = _estimate(source, model, estimator, arguments.options.omega)
        dependence = Dependence(modelled, effects=model.spec.regressors.effects)

        # Review the solution for reasons to doubt it.
        review_solution(solution)
        _review_lags(source, dependence, vcov_spec, scope)

    if collector.cautions:
        solution = replace(solution, cautions=collector.cautions)

    # Estimate the covariance of β.
    call = record_call(_fit, arguments)
    m = make_fit(solution, arguments.vcov, dependence, call, arguments.memory)

    table.watch_unread_columns()
    return m


# Checking the arguments


@dataclass(frozen=True, eq=False)
class _EstimatorChoice:
    """The options that choose an estimator, once they are checked."""

    variance_model: Variance | None
    correlation: Correlation | None
    loss: Loss | None
    method: Method | None
    """None when Ω has nothing to estimate."""
    max_iter: int
    tol: float
    weights: GivenWeights


def _choose_estimator(options: FitOptions) -> _EstimatorChoice:
    _check_combination(options)
    variance = variance_model(options.variance)
    correlation = correlation_structure(options.correlation)
    method = method_in_force(options.method, variance, correlation)

    max_iter = check_whole(options.max_iter, "max_iter", 1)
    tol = check_between(options.tol, "tol", 0, 1)
    sets_stopping_rule = max_iter != DEFAULT_MAX_ITER or tol != DEFAULT_TOL
    if sets_stopping_rule and not iterates(options.loss, method):
        raise HetregError(
            "max_iter and tol have no effect, because this fit does not iterate. Leave them out, "
            "or choose method='iterated', 'ml' or 'reml'."
        )

    loss = None if options.loss is None else as_loss(options.loss)

    weights = given_weights(options.weights, options.scale)
    if isinstance(variance, AdditiveVariance):
        _check_additive(options, weights.weighting)
        weights = GivenWeights(None, Weighting(known_scale=1.0))
    else:
        _check_weighting(options, weights.weighting, method)
    return _EstimatorChoice(variance, correlation, loss, method, max_iter, tol, weights)


def _check_combination(options: FitOptions) -> None:
    """A supplied Ω describes the errors in full, and a robust loss can take only weights."""
    if isinstance(options.weights, Variance):
        raise HetregError("weights got a variance model. Pass it as variance=.")

    if options.omega is not None:
        conflicts = _keywords_in_use(options, "weights", "variance", "correlation", "loss")
        if conflicts:
            raise HetregError(f"omega= stands alone. Remove {listing(conflicts)}.")

    if options.loss is not None:
        conflicts = _keywords_in_use(options, "variance", "correlation")
        if conflicts:
            raise HetregError(f"loss= combines only with weights=. Remove {listing(conflicts)}.")


def _check_weighting(options: FitOptions, weighting: Weighting, method: Method | None) -> None:
    """Only precisions combine with a model of the errors, and σ² is known only along with Ω."""
    for keyword in _keywords_in_use(options, "variance", "correlation", "loss"):
        weighting.require_single_rows(needed_by=keyword)
    for keyword in _keywords_in_use(options, "variance", "correlation", "loss", "scale"):
        weighting.require_variance_model(
            needed_by=keyword, way_out="Leave it out, and allow for the errors with vcov=."
        )

    if options.scale is not None and (method is not None or options.loss is not None):
        keywords = listing(_keywords_in_use(options, "variance", "correlation", "loss"))
        raise HetregError(
            f"scale= says that the errors' variances are known, but {keywords} estimates something "
            "of them. Leave one out. To add an unknown variance to known ones, use "
            "variance=AdditiveVariance('se^2') alone."
        )


def _check_additive(options: FitOptions, weighting: Weighting) -> None:
    """v + τ² describes the errors in full. It has a scale of 1, which the user may repeat."""
    weighting.require_single_rows(needed_by="AdditiveVariance")
    weighting.require_variance_model(
        needed_by="AdditiveVariance", way_out="Leave out either it or the weights."
    )

    if options.weights is not None:
        raise HetregError(
            "AdditiveVariance does not combine with weights=, because it weights each row by "
            "1/(v + tau2) itself. Leave them out, or in update pass weights=None."
        )
    if options.correlation is not None:
        raise HetregError(
            "AdditiveVariance does not combine with correlation=. Leave it out, and allow for "
            "rows that share a study with vcov=Cluster('study', 'CR2')."
        )
    if weighting.known_scale not in (None, 1.0):
        raise HetregError(
            "AdditiveVariance has a scale of 1. Multiply the known variances by scale= instead, as "
            "in AdditiveVariance('4 * v'), and leave it out, or in update pass scale=None."
        )


def _keywords_in_use(options: FitOptions, *names: str) -> list[str]:
    """Those of these options that the user gave, each as a message writes it: "name="."""
    return [f"{name}=" for name in names if getattr(options, name) is not None]


def _check_absorbing(arguments: FitArguments[Fit]) -> None:
    _response, _terms, effects = split_formula(arguments.formula)
    if effects is None:
        return

    obstacle = _obstacle_to_absorbing(arguments)
    if obstacle is not None:
        raise HetregError(
            f"Absorbed effects do not combine with {obstacle}. Enter them as dummies, as in "
            "'y ~ x + factor(firm)', or factor(firm) * year for firm[year]."
        )


def _obstacle_to_absorbing(arguments: FitArguments[Fit]) -> str | None:
    """The first thing in this call that does not work with absorbed effects, if there is one."""
    if is_dask(arguments.data):
        return "a Dask DataFrame"

    obstacles = _keywords_in_use(arguments.options, "omega", "correlation", "loss")
    return obstacles[0] if obstacles else None


def _open_table(arguments: FitArguments[Fit], estimator: _EstimatorChoice) -> Dataset:
    """The user's table, safe from later edits. On Dask, refuse what needs all rows at once."""
    data = arguments.data
    if isinstance(data, Dataset):
        return data
    if not is_dask(data):
        return snapshot(data)

    from hetreg.distributed.lazy import LazyDataset, unsupported_error

    if keywords := _keywords_in_use(arguments.options, "omega", "correlation", "loss"):
        raise unsupported_error(keywords[0])
    if isinstance(estimator.variance_model, AdditiveVariance):
        raise unsupported_error("AdditiveVariance")
    if estimator.method in ("ml", "reml"):
        raise unsupported_error(f"method={estimator.method!r}")
    if estimator.variance_model is not None and not estimator.variance_model.summaries_add:
        raise unsupported_error(estimator.variance_model.label)
    return LazyDataset(data)


# Binding names


class _BoundModel(NamedTuple):
    spec: ModelSpec
    omega_diagonal: Variable | None
    """``omega=``, if it is a vector."""
    correlation_arguments: Arguments
    """By name, the times, groups or coordinates of the correlation structure."""


def _bind_model(
    arguments: FitArguments[Fit],
    estimator: _EstimatorChoice,
    vcov_spec: CovarianceSpec | None,
    scope: Scope,
) -> _BoundModel:
    """Make a `Variable` of everything that has a value for each row."""
    formula, options = arguments.formula, arguments.options
    response = _bind_response(formula, scope)

    omega_diagonal = None
    if options.omega is not None:
        omega_diagonal = bind_diagonal(options.omega, scope)

    correlation_arguments: Arguments = {}
    if estimator.correlation is not None:
        correlation_arguments = estimator.correlation.arguments(scope)

    regressors = bind_terms(formula, MatrixRole.REGRESSORS, scope, response)
    weight_values, weighting = estimator.weights
    weights = None if weight_values is None else bind_argument(weight_values, "weights", scope)

    variance_terms = None
    if estimator.variance_model is not None:
        variance_terms = estimator.variance_model.covariates(scope, response)

    # These are not in y or X, but a missing value in one of them drops the row too.
    row_arguments = list(correlation_arguments.values())
    if vcov_spec is not None:
        row_arguments.extend(vcov_spec.arguments(scope))
    if omega_diagonal is not None:
        row_arguments.append(omega_diagonal)

    missing = check_choice(options.missing, "missing", get_args(Missing))
    subset = None if options.subset is None else bind_subset(options.subset, scope)

    spec = ModelSpec(
        formula,
        response,
        regressors,
        weights,
        variance_terms,
        tuple(row_arguments),
        drop_missing=missing == "drop",
        subset=subset,
        weighting=weighting,
    )
    return _BoundModel(spec, omega_diagonal, correlation_arguments)


def _bind_response(formula: str, scope: Scope) -> Variable:
    response, _terms, _effects = split_formula(formula)
    if response is None:
        raise HetregError(f"The formula {formula!r} has no response. Write it as 'y ~ x'.")

    variable = bind_column_or_expression(response, "response", scope)
    if not variable.is_bare:
        warn_of_summed_responses(formula, variable)
    return variable


# Building the design


def _build_source(spec: ModelSpec, table: Dataset, on_dask: bool) -> Source:
    """y and X in memory, or the Dask partitions from which each pass builds them."""
    if not on_dask:
        return build_design(spec, table)

    from hetreg.distributed.partitions import Partitions

    return Partitions(spec, table)


def _suggest_absorbing(source: Source) -> None:
    """Warn of each factor that is a term of its own, and has so many dummies that they are slow."""
    design_info = source.design_infos[MatrixRole.REGRESSORS]
    n_rows = source.row_counts.kept

    for position, levels in design_info.levels.items():
        n_levels = len(levels)
        is_slow = n_levels >= _MANY_LEVELS and n_rows * n_levels**2 >= _MANY_OPERATIONS
        if not is_slow or (position,) not in design_info.terms.terms:
            continue

        # This casts no doubt on the numbers, so a collector of its own keeps it from the fit's.
        with CautionCollector():
            warn(
                "slow-dummies",
                f"{design_info.terms.variables[position].label} has {n_levels:,} levels, and so "
                "many dummies are slow. Absorbing it, as in 'y ~ x | firm', gives the same slopes.",
            )


# Estimating and reviewing


class _Estimate(NamedTuple):
    solution: Solution
    modelled: Modelled
    """The dependence between rows that a correlation structure describes."""


def _estimate(
    source: Source,
    model: _BoundModel,
    estimator: _EstimatorChoice,
    omega: MatrixLike | PerRow | None,
) -> _Estimate:
    """GLS for a supplied Ω, FGLS for one with parameters, IRLS for a loss, and else OLS or WLS."""
    if omega is not None:
        design = source.require_in_memory(needed_by="omega=")
        whitening = known_whitening(omega, model.omega_diagonal, design.rows)
        return _Estimate(generalised_least_squares(design, whitening), Independent())

    if isinstance(estimator.variance_model, AdditiveVariance):
        assert estimator.method is not None
        additive = AdditiveEstimator(
            estimator.variance_model, estimator.method, estimator.max_iter, estimator.tol
        )
        return _Estimate(additive(source), Independent())

    if estimator.variance_model is not None or estimator.correlation is not None:
        return _feasible_gls(source, model, estimator)

    if estimator.loss is not None:
        irls = IRLS(estimator.loss, estimator.max_iter, estimator.tol)
        return _Estimate(irls(source), Independent())

    return _Estimate(weighted_least_squares(source), Independent())


def _feasible_gls(source: Source, model: _BoundModel, estimator: _EstimatorChoice) -> _Estimate:
    bound_correlation = None
    if estimator.correlation is not None:
        rows = source.require_in_memory(needed_by="correlation=").rows
        bound_correlation = estimator.correlation.bind_to_rows(rows, model.correlation_arguments)

    fgls = FeasibleGLS(
        estimator.variance_model,
        estimator.correlation,
        bound_correlation,
        estimator.method,
        estimator.max_iter,
        estimator.tol,
    )
    modelled = Independent() if bound_correlation is None else bound_correlation.dependence
    return _Estimate(fgls(source), modelled)


def _review_lags(
    source: Source, dependence: Dependence, vcov_spec: CovarianceSpec | None, scope: Scope
) -> None:
    """Check any lags against the times and groups that the correlation or covariance names."""
    if not any(lags_in(source.spec.all_variables)):
        return

    design = source.require_in_memory(needed_by="lag()")
    if vcov_spec is not None:
        dependence = dependence.allowing(vcov_spec.allows(dependence, scope))
    check_lags(design, dependence)
