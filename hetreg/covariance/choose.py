"""From whatever the user wrote as ``vcov=`` to a covariance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hetreg.checks import short_repr
from hetreg.covariance.bootstrap.schemes import PairsBootstrap, WildBootstrap
from hetreg.covariance.classical import Classical
from hetreg.covariance.core import CovarianceSpec
from hetreg.covariance.estimated import Estimated
from hetreg.covariance.hc import HC, KINDS
from hetreg.errors import HetregError, shorten

_NAMED: dict[str, CovarianceSpec] = {
    "classical": Classical(),
    **{kind.lower(): HC(kind) for kind in KINDS},
    "satterthwaite": Estimated(),
    "pairs": PairsBootstrap(),
    "wild": WildBootstrap(),
}


def as_spec(vcov: object) -> CovarianceSpec | None:
    """The value that `vcov` names; None for a matrix or a callable."""
    if isinstance(vcov, str):
        return _named(vcov)
    if isinstance(vcov, type) and issubclass(vcov, CovarianceSpec):
        raise HetregError(f"vcov is the class {vcov.__name__}. Call it: {vcov.__name__}(...).")
    if hasattr(vcov, "cov_params"):
        raise HetregError(
            "vcov got a fit. Pass several to compare as a list, as in compare([a, b, c]), and to "
            "anova two at a time, as in anova(a, b) and then anova(b, c)."
        )
    texts = isinstance(vcov, (list, tuple)) and any(isinstance(item, str) for item in vcov)
    if isinstance(vcov, Mapping) or texts:
        raise HetregError(
            f"vcov takes one covariance; got {short_repr(vcov)}. For clusters, write Cluster('g') or "
            "Cluster(['g', 'h']), with kind='CR3' for CRV3. For several covariances side by side, "
            "use compare(m, vcov=[...])."
        )
    return vcov if isinstance(vcov, CovarianceSpec) else None


def _named(vcov: str) -> CovarianceSpec:
    if vcov.lower() not in _NAMED:
        raise HetregError(
            f"Unknown vcov {shorten(vcov)!r}. Use 'classical', {', '.join(map(repr, KINDS))}, "
            "'satterthwaite', 'pairs', 'wild', Cluster('g') or HAC(). Stata's robust is 'HC1'; "
            "'HC3' is safer."
        )
    return _NAMED[vcov.lower()]


def covariance_choices(vcov: Any) -> list[tuple[str | None, Any]]:
    """One covariance, a list of them, or a dict that names them."""
    if isinstance(vcov, Mapping):
        choices: list[tuple[str | None, Any]] = [(str(name), v) for name, v in vcov.items()]
    else:
        choices = [(None, v) for v in (vcov if isinstance(vcov, (list, tuple)) else [vcov])]
    if not choices:
        raise HetregError(
            "vcov is empty. Name at least one covariance, as in ['classical', 'HC3']."
        )
    return choices


def unused_name(name: str, taken: Mapping[str, Any]) -> str:
    numbered = (f"{name} ({at})" for at in range(2, len(taken) + 3))
    return name if name not in taken else next(other for other in numbered if other not in taken)
