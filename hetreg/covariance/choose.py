"""From whatever the user wrote as ``vcov=`` to a `CovarianceSpec`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from hetreg.checks import short_repr
from hetreg.covariance.bootstrap.schemes import PairsBootstrap, WildBootstrap
from hetreg.covariance.classical import Classical
from hetreg.covariance.classical_satterthwaite import ClassicalSatterthwaite
from hetreg.covariance.hc import HC, KINDS
from hetreg.covariance.kenward_roger import KenwardRoger
from hetreg.covariance.knapp_hartung import KnappHartung
from hetreg.covariance.spec import CovarianceSpec
from hetreg.errors import HetregError, shorten

_SPECS_BY_NAME: dict[str, CovarianceSpec] = {
    "classical": Classical(),
    **{kind.lower(): HC(kind) for kind in KINDS},
    "satterthwaite": ClassicalSatterthwaite(),
    "kenward-roger": KenwardRoger(),
    "knapp-hartung": KnappHartung(),
    "pairs": PairsBootstrap(),
    "wild": WildBootstrap(),
}


def as_spec(vcov: object) -> CovarianceSpec | None:
    """The spec that `vcov` is or names. None if it may be a matrix or a function."""
    if isinstance(vcov, str):
        return _spec_named(vcov)

    _refuse_common_mistakes(vcov)
    return vcov if isinstance(vcov, CovarianceSpec) else None


def _spec_named(name: str) -> CovarianceSpec:
    if name.lower() not in _SPECS_BY_NAME:
        hc_names = ", ".join(repr(kind) for kind in KINDS)
        raise HetregError(
            f"Unknown vcov {shorten(name)!r}. Use 'classical', {hc_names}, "
            "'satterthwaite', 'kenward-roger', 'knapp-hartung', 'pairs', 'wild', Cluster('g') or "
            "HAC(). Stata's robust is 'HC1'; 'HC3' is safer."
        )
    return _SPECS_BY_NAME[name.lower()]


def _refuse_common_mistakes(vcov: object) -> None:
    """Refuse a class that was not called, a fit, and other libraries' ways to name clusters."""
    if isinstance(vcov, type) and issubclass(vcov, CovarianceSpec):
        raise HetregError(f"vcov is the class {vcov.__name__}. Call it: {vcov.__name__}(...).")

    if hasattr(vcov, "cov_params"):
        raise HetregError(
            "vcov got a fit. Pass several to compare as a list, as in compare([a, b, c]), and to "
            "anova two at a time, as in anova(a, b) and then anova(b, c)."
        )

    lists_names = isinstance(vcov, (list, tuple)) and any(isinstance(item, str) for item in vcov)
    if isinstance(vcov, Mapping) or lists_names:
        raise HetregError(
            f"vcov takes one covariance; got {short_repr(vcov)}. For clusters, write Cluster('g') "
            "or Cluster(['g', 'h']), with kind='CR3' for CRV3. For several covariances side by "
            "side, use compare(m, vcov=[...])."
        )


class CovarianceChoice(NamedTuple):
    """One of several covariances that are to be shown side by side."""

    name: str | None
    """The user's own heading for it, if there is one."""
    vcov: Any
    """As the user wrote it. It has not been checked yet."""


def covariance_choices(vcov: object) -> list[CovarianceChoice]:
    """The covariances in an argument that takes one, a list of them, or a dict that names them."""
    if isinstance(vcov, Mapping):
        choices = [CovarianceChoice(str(name), item) for name, item in vcov.items()]
    elif isinstance(vcov, (list, tuple)):
        choices = [CovarianceChoice(None, item) for item in vcov]
    else:
        choices = [CovarianceChoice(None, vcov)]

    if not choices:
        raise HetregError(
            "vcov is empty. Name at least one covariance, as in ['classical', 'HC3']."
        )
    return choices


def unused_name(name: str, taken: Mapping[str, object]) -> str:
    """The first of "name", "name (2)", "name (3)", … that is not a key of `taken`."""
    candidate = name
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{name} ({number})"
    return candidate
