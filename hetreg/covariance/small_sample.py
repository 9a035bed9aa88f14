"""Any sandwich, corrected for the bias and the noise that it has on the design at hand.

A contrast's sandwich variance v is about a² times its true variance, on K degrees of freedom.
`forms/form.py` defines a and K. The corrected standard error is √v/a, and its t test has K df.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.checks import short_repr
from hetreg.covariance.bootstrap.schemes import PairsBootstrap, WildBootstrap
from hetreg.covariance.choose import as_spec
from hetreg.covariance.classical import Classical
from hetreg.covariance.classical_satterthwaite import ClassicalSatterthwaite
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import names_rare_terms_first
from hetreg.covariance.kenward_roger import KenwardRoger
from hetreg.covariance.spec import CovarianceSpec
from hetreg.design.dependence import Allowed, Clustered, Dependence, TimeKernel
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.options import HCKind


@dataclass(frozen=True, eq=False)
class SmallSample(CovarianceSpec):
    """A sandwich whose standard errors are √v/a, each on K degrees of freedom of its own.

    The variance v of an estimate w'y is a quadratic form e'Be in the errors. Under a working
    correlation C, it is about a² times the true variance, on K df, where

        a² = tr(BC) / w'Cw,    K = tr(BC)² / tr(BCBC)

    For HC and clusters, C is the identity (Bell and McCaffrey 2002; Hansen 2025). For series and
    places it is estimated from the residuals, which is hetreg's own extension.

    Each coefficient, margin and single restriction has its own a and K. `Fit.cov_params` and joint
    tests divide each coefficient by its a.

    Parameters
    ----------
    vcov
        An HC covariance such as ``"HC3"``, a one-way `Cluster`, a `HAC` that is not prewhitened,
        `EWC`, `DriscollKraay` or `Conley`.

    See Also
    --------
    Fit.predicted_coverage : Whether an interval needs this.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data().eval("treated = firm < 3")
    >>> m = hr.fit("y ~ treated", data=df, vcov=hr.SmallSample(hr.Cluster("firm")))
    >>> m.tidy()["df"].round(1).tolist()
    [16.0, 3.1]
    """

    vcov: HCKind | CovarianceSpec

    def __post_init__(self) -> None:
        _refuse_what_is_no_sandwich(self.vcov)

    @property
    def _sandwich(self) -> CovarianceSpec:
        sandwich = as_spec(self.vcov)
        assert sandwich is not None
        return sandwich

    @property
    def works_with_counts(self) -> bool:
        return self._sandwich.works_with_counts

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        return self._sandwich.arguments(scope)

    def allows(self, dependence: Dependence, scope: Scope) -> Allowed:
        return self._sandwich.allows(dependence, scope)

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        sandwich = self._sandwich.compute(solution, dependence)
        if sandwich.moments is None:
            raise HetregError(
                f"SmallSample has no correction for {sandwich.label}. {_way_out(dependence)}"
            )

        try:
            sandwich.moments.cost()
        except HetregError as error:
            raise HetregError(
                f"SmallSample is out of reach for this fit, though {sandwich.name} itself works. "
                f"{error}"
            ) from None

        _warn_of_no_scale(solution, sandwich, sandwich.moments.of(None).scale)
        return replace(
            sandwich,
            name=f"{sandwich.name} (corrected)",
            label=f"{sandwich.label}, small-sample corrected",
            is_corrected=True,
            hc_kind=None,
        )


def _warn_of_no_scale(solution: Solution, sandwich: Covariance, scales: Array) -> None:
    """Warn of terms whose variance is expected to be 0 or less, and so has nothing to scale up."""
    terms = names_rare_terms_first(solution, np.isnan(scales) & (sandwich.std_errors() > 0))
    if terms:
        warn(
            "zero-standard-error",
            f"The {sandwich.name} variance of {listing(terms)} is expected to be 0, whatever the "
            "errors are. It cannot be corrected, so the standard error is given as NaN.",
            terms,
        )


def _refuse_what_is_no_sandwich(vcov: object) -> None:
    spec = as_spec(vcov)
    if spec is None:
        raise HetregError(
            "SmallSample takes the covariance to correct, as in SmallSample('HC3') or "
            f"SmallSample(Cluster('g')); got {short_repr(vcov)}."
        )
    if isinstance(spec, SmallSample):
        raise HetregError("SmallSample got a covariance that is corrected already. Use it once.")
    if isinstance(spec, Classical | ClassicalSatterthwaite | KenwardRoger):
        raise HetregError(
            "SmallSample corrects a sandwich, such as 'HC3' or Cluster('g'), and not a classical "
            "covariance. After REML, vcov='kenward-roger' allows for the error in Ω."
        )
    if isinstance(spec, PairsBootstrap | WildBootstrap):
        raise HetregError(
            "SmallSample has no correction for a bootstrap. Use SmallSample('HC3') or "
            "SmallSample(Cluster('g')), or wild_test for one hypothesis."
        )


def _way_out(dependence: Dependence) -> str:
    if isinstance(dependence.allowed, Clustered):
        return (
            "If one way is time, use SmallSample(DriscollKraay(time)). Otherwise correct each way "
            "alone, and report the widest interval."
        )
    if isinstance(dependence.allowed, TimeKernel):
        return "Leave out prewhite=True, since the correction allows for persistence itself."
    return "It serves HC, one-way Cluster, HAC, EWC, DriscollKraay and Conley."
