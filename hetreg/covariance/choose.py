"""From whatever the user wrote as ``vcov=`` to a covariance."""

from __future__ import annotations

from hetreg.covariance.bootstrap.schemes import PairsBootstrap, WildBootstrap
from hetreg.covariance.classical import Classical
from hetreg.covariance.core import CovarianceSpec
from hetreg.covariance.hc import HC, KINDS
from hetreg.errors import HetregError, shorten

_NAMED: dict[str, CovarianceSpec] = {
    "classical": Classical(),
    **{kind.lower(): HC(kind) for kind in KINDS},
    "pairs": PairsBootstrap(),
    "wild": WildBootstrap(),
}


def as_spec(vcov: object) -> CovarianceSpec | None:
    """The value that `vcov` names; None for a matrix or a callable."""
    if isinstance(vcov, type) and issubclass(vcov, CovarianceSpec):
        raise HetregError(f"vcov is the class {vcov.__name__}. Call it: {vcov.__name__}(...).")
    if not isinstance(vcov, str):
        return vcov if isinstance(vcov, CovarianceSpec) else None
    if vcov.lower() not in _NAMED:
        raise HetregError(
            f"Unknown vcov {shorten(vcov)!r}. Use 'classical', {', '.join(map(repr, KINDS))}, "
            "'pairs', 'wild', Cluster('g') or HAC(). Stata's robust is 'HC1'; 'HC3' is safer."
        )
    return _NAMED[vcov.lower()]
