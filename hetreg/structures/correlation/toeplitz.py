"""A correlation of its own for each lag between scheduled visits.

For T visits, the T×T correlation matrix has R_st = ρ_|s − t|. The lag |s − t| counts visits, and
not the time between them. The parameters are ρ_1 to ρ_{T−1}.

The search runs over partial autocorrelations, which keeps R positive definite. Groups that lack
some visits, the whitening and its gradient are the work of visit_correlation.py.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from hetreg.arrays import Array
from hetreg.data.rows import Rows
from hetreg.formula.scope import Scope
from hetreg.linalg.levinson import acf_from_pacf, pacf_from_acf
from hetreg.options import PerRow
from hetreg.structures.correlation.base import Arguments, BoundCorrelation, Correlation
from hetreg.structures.correlation.visit_correlation import BoundVisitCorrelation, MatrixForm
from hetreg.structures.correlation.visit_lags import doubt_lags
from hetreg.structures.correlation.visits import VisitPatterns, bind_visits, require_time_and_groups


@dataclass(frozen=True, eq=False)
class Toeplitz(Correlation):
    """Corr(e_s, e_t) = ρ_h for visits that are h apart within a group, and 0 between groups.

    It is simpler than `Unstructured`. It includes `Exchangeable`, and `AR1` on evenly spaced
    visits. In R's mmrm it is ``toep``, and with ``variance=GroupVariance(time)`` it is ``toeph``.

    Parameters
    ----------
    time
        The visit of each row, as labels in sorted or category order. Weeks 0, 2, 4 and 12 are four
        visits, and each is at lag 1 from the next. A group may lack some.
    groups
        The subject of each row. A list of columns is each combination of them.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data().eval("visit = t % 4").eval("subject = t // 4")
    >>> m = hr.fit("y ~ x", data=df, correlation=hr.Toeplitz("visit", "subject"))
    >>> list(m.correlation_params.index)
    ['rho(1)', 'rho(2)', 'rho(3)']
    """

    time: PerRow
    groups: PerRow

    def __post_init__(self) -> None:
        require_time_and_groups(self.label, self.time, self.groups)

    def arguments(self, scope: Scope) -> Arguments:
        return bind_visits(scope, self.time, self.groups)

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        patterns = VisitPatterns(rows, arguments, self.label)
        doubt_lags(patterns, rows, arguments["time"])

        form = MatrixForm(
            label=self.label,
            names=[f"rho({lag})" for lag in range(1, patterns.n_visits)],
            matrix=_matrix,
            from_partial_correlations=partial(np.apply_along_axis, acf_from_pacf, 1),
            to_partial_correlations=pacf_from_acf,
            simpler="AR1 or Exchangeable",
        )
        return BoundVisitCorrelation(patterns, form)


def _matrix(rho: Array) -> Array:
    """R_st = ρ_|s − t|, with ρ_0 = 1."""
    from scipy.linalg import toeplitz

    return np.asarray(toeplitz(np.append(1.0, rho)))
