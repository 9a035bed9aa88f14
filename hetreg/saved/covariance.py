"""The covariance V of a saved fit's k coefficients, as V = basis·middle·basis'.

`covariance/covariance.py` defines those two matrices. A *contrast* is a combination of the
coefficients. Under Satterthwaite's df, Kenward–Roger and `SmallSample`, each contrast has df of its
own. `SmallSample` also divides each standard error by its own *scale*, which is as a rule below 1.
Both come from the rows. So a saved fit keeps each coefficient's, and gives a contrast the least df
and the least scale among the coefficients in it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hetreg.arrays import Array
from hetreg.covariance.covariance import Covariance, FReference, OmegaAllowance, hotelling
from hetreg.data.convert import LARGEST_EXACT
from hetreg.design.dependence import (
    Allowed,
    Clustered,
    Dependence,
    Independent,
    PeriodKernel,
)
from hetreg.errors import HetregError
from hetreg.saved.bootstrap import read_replicates, write_replicates
from hetreg.saved.fields import Document, Fields, write_array, write_number
from hetreg.saved.variables import VariableReader

_ALLOWANCES = {
    "satterthwaite": OmegaAllowance.SATTERTHWAITE,
    "kenward-roger": OmegaAllowance.KENWARD_ROGER,
    "knapp-hartung": OmegaAllowance.KNAPP_HARTUNG,
}
_OTHER_KINDS = ("classical", "robust", "supplied")


@dataclass(frozen=True, eq=False)
class LeastDf:
    """Gives a contrast the least df of its coefficients."""

    coefficient_dfs: Array
    is_hotelling: bool
    """Whether a joint test is Hotelling's T², which is more cautious than a plain F."""

    def dfs(self, contrasts: Array | None) -> Array:
        return least_involved(self.coefficient_dfs, contrasts)

    def joint(self, contrasts: Array) -> FReference:
        """Hotelling's test has the harmonic mean of the contrasts' df, as `SmallSample`'s has.

        The df of its F are never more than the least of theirs.
        """
        dfs = self.dfs(contrasts)
        least = float(dfs.min())
        if not (self.is_hotelling and 0 < least < np.inf):
            return FReference(scale=1.0, df=least)

        scale, df = hotelling(float(1 / np.mean(1 / dfs)), len(contrasts))
        if not df > 0:
            raise HetregError(
                f"A saved fit has only the df of each coefficient, which here are as few as "
                f"{least:.3g}, and cannot test {len(contrasts)} restrictions together on those. "
                "Test fewer, or use the fit itself."
            )
        return FReference(scale, min(df, least))


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedCovariance(Covariance):
    coefficient_errors: Array
    """(k,): the standard errors, which then do not depend on this machine's rounding."""
    coefficient_scales: Array | None
    """(k,), under `SmallSample`."""
    saved_correction: str | None

    @property
    def correction(self) -> str | None:
        return self.saved_correction

    def std_errors(self, contrasts: Array | None = None) -> Array:
        if contrasts is None:
            return self.coefficient_errors.copy()
        return super().std_errors(contrasts)

    def scales(self, contrasts: Array | None) -> Array | float:
        if self.coefficient_scales is None:
            return 1.0
        return least_involved(self.coefficient_scales, contrasts)

    def for_test(self, contrasts: Array) -> Covariance:
        """With the least scale of these contrasts taken into the basis, as a test reads it."""
        least_scale = np.min(self.scales(contrasts))
        return replace(self, basis=self.basis / least_scale, coefficient_scales=None)


def least_involved(by_coefficient: Array, contrasts: Array | None) -> Array:
    """(q,): for each contrast, the least of the k values among the coefficients in it.

    A contrast in which no coefficient has a value gets the least of all.
    """
    if contrasts is None:
        return by_coefficient.copy()

    involved = np.where(contrasts != 0, by_coefficient, np.nan)
    least = np.fmin.reduce(involved, axis=1, initial=np.nan)
    least[np.isnan(least)] = np.fmin.reduce(by_coefficient, initial=np.nan)
    return np.asarray(least)


def write_covariance(covariance: Covariance) -> Document:
    unidentified, replicates = covariance.unidentified, covariance.replicates
    floor, max_rank = covariance.rounding_floor, covariance.max_rank
    needs_replicates = replicates is not None and replicates.uses_quantiles

    return {
        "name": covariance.name,
        "label": covariance.label,
        "kind": _kind_of(covariance),
        "units": covariance.dependence.score_units,
        "unit_names": [variable.label for variable in covariance.dependence.clusters],
        "correction": covariance.correction,
        "std_errors": write_array(covariance.std_errors()),
        "df": write_number(covariance.df),
        "coefficient_df": write_array(covariance.dfs()) if covariance.has_own_dfs else None,
        "scales": write_array(covariance.scales(None)) if covariance.is_corrected else None,
        "is_wishart": covariance.is_wishart,
        "max_rank": None if max_rank is None else int(max_rank),
        "basis": write_array(covariance.basis),
        "middle": write_array(covariance.middle),
        "unidentified": None if unidentified is None else write_array(unidentified.T),
        "rounding_floor": None if floor is None else write_number(floor),
        "bootstrap": write_replicates(replicates) if replicates and needs_replicates else None,
    }


def _kind_of(covariance: Covariance) -> str:
    for kind, allowance in _ALLOWANCES.items():
        if covariance.omega_allowance is allowance:
            return kind
    if covariance.is_classical:
        return "classical"
    return "robust" if covariance.is_robust else "supplied"


def read_covariance(fields: Fields, k: int, reader: VariableReader) -> SavedCovariance:
    def by_coefficient(name: str) -> Array:
        return fields.array(name, [k], is_finite=False, least=0)

    kind = fields.choice("kind", [*_ALLOWANCES, *_OTHER_KINDS])

    # Only vcov="satterthwaite" has a plain F. A sandwich's test allows for the noise in all of V.
    dfs = fields.optional("coefficient_df", by_coefficient)
    contrast_df = None if dfs is None else LeastDf(dfs, is_hotelling=kind != "satterthwaite")

    basis = fields.array("basis", [k, k])
    if np.linalg.slogdet(basis)[0] == 0:
        raise fields.error("basis", "is singular")

    unidentified = fields.optional("unidentified", lambda name: fields.array(name, [None, k]).T)
    bootstrap = fields.optional("bootstrap", fields.part)

    return SavedCovariance(
        name=fields.text("name"),
        label=fields.text("label"),
        is_classical=kind == "classical",
        is_robust=kind == "robust",
        omega_allowance=_ALLOWANCES.get(kind),
        dependence=Dependence(allowed=_read_units(fields, reader)),
        saved_correction=fields.optional("correction", fields.text),
        coefficient_errors=by_coefficient("std_errors"),
        df=_whole_if_possible(fields.number("df", least=0)),
        contrast_df=contrast_df,
        coefficient_scales=fields.optional("scales", by_coefficient),
        is_wishart=fields.flag("is_wishart"),
        max_rank=fields.optional("max_rank", fields.whole),
        basis=basis,
        middle=fields.array("middle", [k, k]),
        unidentified=unidentified,
        rounding_floor=fields.optional("rounding_floor", fields.number),
        replicates=None if bootstrap is None else read_replicates(bootstrap, k),
    )


def _read_units(fields: Fields, reader: VariableReader) -> Allowed:
    """What the scores were summed over. It is only for the wording of notes and cautions."""
    units = fields.choice("units", ("rows", "clusters", "periods"))
    names = fields.texts("unit_names")
    if (units == "rows") != (not names):
        raise fields.error("unit_names", "must name the clusters or the time, if there are any")

    if units == "clusters":
        return Clustered(tuple(reader.without_values(name, "cluster") for name in names))
    if units == "periods":
        return PeriodKernel(reader.without_values(names[0], "time"))
    return Independent()


def _whole_if_possible(df: float) -> float:
    """A test then shows 198 df as the fit's own does, and not as 198.0."""
    return int(df) if df.is_integer() and df < LARGEST_EXACT else df
