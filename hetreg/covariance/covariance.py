"""A covariance V of the coefficients, with its degrees of freedom and its label.

V is held in two factors, ``V = basis @ middle @ basis.T``. Usually the whitened regressors are
X = QR, the basis is R⁻¹, and the middle is the covariance of Q'y. Standard errors and tests work
from the factors, so that they lose no more digits than the coefficients did.

A *contrast* c stands for the estimate c'β. Its *direction* is the unit vector u along c'·basis, and
its *length* is the norm of that vector. Its variance is then length²·u'·middle·u.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.caching import Caching
from hetreg.cautions import Caution
from hetreg.covariance.bootstrap.replicates import Replicates
from hetreg.covariance.directions import UnitRows, has_component_along, unit_rows
from hetreg.covariance.forms.form import ContrastMoments
from hetreg.design.dependence import Dependence
from hetreg.estimators.leverage import LeverageSummary
from hetreg.options import HCKind


class OmegaAllowance(Enum):
    """How a covariance that trusts the model for Ω allows for the error in its estimate."""

    SATTERTHWAITE = auto()
    """By the df alone."""
    KENWARD_ROGER = auto()
    """By the df and the standard errors."""
    KNAPP_HARTUNG = auto()
    """By a scale from the residuals, on n − k df."""


@dataclass(frozen=True, eq=False)
class Covariance(Caching):
    """``V = basis @ middle @ basis.T``, over the k coefficients that were estimated.

    A method that takes `contrasts` takes a (q, k) array, or None for the coefficients themselves.
    """

    basis: Array
    middle: Array
    df: float
    """The degrees of freedom of every t test, unless there is a `contrast_df`."""
    name: str
    """A short name, for a column heading."""
    label: str
    """The full description, for the notes of a table."""
    unidentified: Array | None = None
    """(k, m): directions of the middle about whose variance the data say nothing."""
    max_rank: int | None = None
    """The most restrictions that it can test at once, such as G − 1 for G clusters."""
    contrast_df: ContrastDf | None = None
    """What gives each contrast degrees of freedom of its own."""
    replicates: Replicates | None = None
    """The draws of a bootstrap."""
    is_robust: bool = False
    """Whether it measures the errors by the residuals, as a sandwich or a bootstrap does."""
    rounding_floor: float | None = None
    """A variance in the middle up to this is only rounding. None if no direction has so little."""
    is_wishart: bool = False
    """Whether it is taken for a Wishart matrix on `df`, so that a joint test is Hotelling's."""
    dependence: Dependence = field(default_factory=Dependence)
    """The correlation between rows that Ω models, and that this covariance allows for."""
    cautions: tuple[Caution, ...] = ()
    is_classical: bool = False
    """Whether it is s²(X'Ω⁻¹X)⁻¹ on the df of s²."""
    omega_allowance: OmegaAllowance | None = None
    """None unless it is a classical covariance with a correction for an estimated Ω."""
    hc_kind: HCKind | None = None
    """Which of the HC covariances it is, if any."""
    leverage_summary: LeverageSummary | None = None
    """What a pass for an HC covariance found on its way, so that Dask need not read again."""
    moments: ContrastMoments | None = None
    """The scale a and the df K of any contrast's variance, if it is a sandwich that has them."""
    is_corrected: bool = False
    """Whether each standard error is divided by its a, and has K df. V itself is not rescaled."""
    spelling: str = ""
    """How to ask for it, for advice. Only a covariance that has `moments` needs this."""
    series: SeriesOfErrors | None = None
    """What it runs along, if it is a covariance for series."""
    long_bandwidth: Caution | None = None
    """The rule of thumb's objection to its bandwidth, for where coverage cannot be predicted."""

    @property
    def has_own_dfs(self) -> bool:
        """Whether each contrast has degrees of freedom of its own."""
        return self.is_corrected or self.contrast_df is not None

    @property
    def trusts_omega(self) -> bool:
        """Whether it is the classical covariance, as it stands or corrected."""
        return self.is_classical or self.omega_allowance is not None

    @property
    def is_knapp_hartung(self) -> bool:
        return self.omega_allowance is OmegaAllowance.KNAPP_HARTUNG

    @property
    def is_kenward_roger(self) -> bool:
        return self.omega_allowance is OmegaAllowance.KENWARD_ROGER

    @property
    def correction(self) -> str | None:
        """The call that corrects it, for advice. None if `SmallSample` would refuse."""
        if self.moments is None or not self.moments.is_within_reach:
            return None
        return f"SmallSample({self.spelling})"

    def std_errors(self, contrasts: Array | None = None) -> Array:
        """(q,): √(c'Vc) for each contrast c, or NaN where the data cannot say."""
        directions, lengths = self.directions(contrasts)
        variances = self._variances_along(directions)

        std_errors: Array = lengths * np.sqrt(np.maximum(variances, 0.0))
        std_errors[self.is_unidentified(directions)] = np.nan
        return std_errors / self.scales(contrasts)

    def matrix(self) -> Array:
        """(k, k): V itself, with a row and a column of NaN where a standard error is NaN."""
        directions, lengths = self.directions(None)
        lengths = np.where(self.is_unidentified(directions), np.nan, lengths) / self.scales(None)

        unscaled = directions @ self.middle @ directions.T
        with np.errstate(over="ignore"):
            symmetric = (unscaled + unscaled.T) / 2
            return np.asarray(symmetric * lengths * lengths[:, None])

    def dfs(self, contrasts: Array | None = None) -> Array:
        """(q,): the degrees of freedom of the t test of each contrast."""
        if not self.has_own_dfs:
            n_contrasts = len(self.basis) if contrasts is None else len(contrasts)
            return np.full(n_contrasts, float(self.df))

        if contrasts is None:
            return self._coefficient_dfs
        return self._contrast_dfs(contrasts)

    def f_reference(self, contrasts: Array) -> FReference:
        """The distribution of the Wald F for a joint test of these contrasts."""
        if self.contrast_df is not None:
            return self.contrast_df.joint(contrasts)
        if self.is_wishart:
            return hotelling(self.df, len(contrasts))
        return FReference(scale=1.0, df=self.df)

    def directions(self, contrasts: Array | None) -> UnitRows:
        """The rows of ``contrasts @ basis``, as unit vectors and lengths."""
        return unit_rows(self.basis if contrasts is None else contrasts @ self.basis)

    def is_unidentified(self, directions: Array) -> Mask:
        """For each of these (q, k) unit vectors, whether its variance is unknown or is rounding."""
        is_unknown = np.zeros(len(directions), dtype=bool)
        if self.unidentified is not None:
            is_unknown |= has_component_along(directions, self.unidentified)
        if self.rounding_floor is not None:
            is_unknown |= self._variances_along(directions) <= self.rounding_floor
        return is_unknown

    def with_matrix(self, matrix: Array) -> Covariance:
        """A copy whose V is this (k, k) matrix. A NaN variance gives a NaN standard error.

        The new basis is the diagonal of standard errors, so the middle holds the correlations.
        """
        std_errors = np.sqrt(matrix.diagonal())
        is_unknown = np.isnan(std_errors)
        scales = np.where(std_errors > 0, std_errors, 1.0)

        return replace(
            self,
            basis=np.diag(scales),
            middle=np.nan_to_num(matrix / scales / scales[:, None]),
            unidentified=np.eye(len(scales))[:, is_unknown] if is_unknown.any() else None,
            rounding_floor=None,
        )

    def _variances_along(self, directions: Array) -> Array:
        """u'·middle·u for each row u."""
        return np.asarray(np.einsum("ij,ij->i", directions @ self.middle, directions))

    @cached_property
    def _coefficient_dfs(self) -> Array:
        return self._contrast_dfs(None)

    def _contrast_dfs(self, contrasts: Array | None) -> Array:
        directions = self.directions(contrasts).directions
        if self.contrast_df is not None:
            dfs = self.contrast_df.dfs(contrasts)
        else:
            assert self.moments is not None
            dfs = self.moments.of(contrasts).df
        return np.where(self.is_unidentified(directions), np.nan, dfs)

    def scales(self, contrasts: Array | None) -> Array | float:
        """What divides each standard error."""
        if self.is_corrected and self.moments is not None:
            return self.moments.of(contrasts).scale
        return 1.0


class FReference(NamedTuple):
    """For q restrictions, `scale` times the Wald F is compared with F(q, `df`)."""

    scale: float
    df: float


class ContrastDf(Protocol):
    """Degrees of freedom that depend on the contrast."""

    def dfs(self, contrasts: Array | None) -> Array:
        """(q,): the df of the t test of each row of a (q, k) array, or of each coefficient."""

    def joint(self, contrasts: Array) -> FReference:
        """The distribution of the Wald F for the rows of a (q, k) array."""


class SeriesOfErrors(Protocol):
    def is_near_unit_root(self) -> Mask:
        """(k,): for each coefficient, whether its errors can hardly be told from a random walk."""


def hotelling(df: float, n_restrictions: int) -> FReference:
    """Hotelling's T² as an F, for a covariance that is Wishart on ν = `df`.

    For q restrictions, (ν − q + 1)/ν times the Wald F has the distribution F(q, ν − q + 1).
    """
    denominator_df = df - n_restrictions + 1
    return FReference(scale=denominator_df / df, df=denominator_df)
