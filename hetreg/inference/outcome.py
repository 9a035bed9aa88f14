"""The result of a hypothesis test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from hetreg.arrays import Array
from hetreg.cautions import Caution
from hetreg.options import Alternative
from hetreg.tables import headings, numbers
from hetreg.tables.labels import LabelsLike
from hetreg.tables.layout import Layout, Number, NumberKind, caution_line
from hetreg.tables.names import NO_VOCABULARY, Equations, Phrase, Vocabulary, verbatim
from hetreg.tables.table import Printable, Table

# F(q, ∞) is χ²(q)/q. Past this many df that limit is nearer the truth than scipy's F, which loses
# digits there in older versions, and has no value at infinity.
_CHI2_DENOMINATOR_DF = 1e10


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest(Printable):
    """What every test returns. It prints and exports as a table does.

    Attributes
    ----------
    statistic, p_value : float
    method : str
        The test, and the covariance or resampling scheme behind it.
    df, df_denom : float or None
        The degrees of freedom that the reference distribution has.
    notes : tuple of str
        The lines under the test, its cautions among them.
    cautions : tuple of Caution
        The reasons to doubt the test.
    estimate : float or None
    conf_int : tuple of two floats, or None
        From a resampling test: the values that it does not reject at `alpha`.
    draws : ndarray or None
        From a resampling test: the statistic in each replicate.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> test = hr.fit("y ~ x", data=df).wald_test("x = 2")
    >>> test.df, test.df_denom
    (1, 198)
    """

    method: str
    statistic: float
    p_value: float
    df: float | None = None
    df_denom: float | None = None
    statistic_name: str = "statistic"
    notes: tuple[str, ...] = ()
    estimate: float | None = None
    conf_int: tuple[float, float] | None = None
    alpha: float | None = None
    draws: Array | None = None
    cautions: tuple[Caution, ...] = ()
    _vocabulary: Vocabulary = NO_VOCABULARY

    def tidy(self) -> pd.DataFrame:
        """One row. A resampling test adds ``estimate``, ``conf_low`` and ``conf_high``."""
        row: dict[str, object] = {
            "statistic": self.statistic,
            "df": np.nan if self.df is None else self.df,
            "df_denom": np.nan if self.df_denom is None else self.df_denom,
            "p_value": self.p_value,
            "method": str(self.method),
        }
        if self.conf_int is not None:
            row["estimate"] = self.estimate
            row["conf_low"], row["conf_high"] = self.conf_int
        return pd.DataFrame([row])

    def styled(
        self,
        *,
        title: str | None = None,
        notes: str | Sequence[str] | None = None,
        labels: LabelsLike | None = None,
        digits: int | None = None,
        decimals: int | None = None,
        cautions: bool = True,
    ) -> Table:
        """The test as a `Table` for a paper. The arguments are those of `Table.styled`.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> test = hr.fit("y ~ x", data=df).wald_test("x = 2")
        >>> "Slope of 2" in test.styled(title="Slope of 2", decimals=2).to_text()
        True
        """
        caution_lines = {caution_line(caution) for caution in self.cautions}
        plain_notes = [note for note in self.notes if note not in caution_lines]
        layout = replace(
            self._layout(),
            notes=[_with_terms_named(note, self._vocabulary) for note in plain_notes],
            cautions=self.cautions,
            vocabulary=self._vocabulary,
        )

        table = Table(layout, self.tidy())
        return table.styled(
            title=title,
            notes=notes,
            labels=labels,
            digits=digits,
            decimals=decimals,
            cautions=cautions,
        )

    def _with_cautions(self, cautions: Sequence[Caution]) -> HypothesisTest:
        lines = [caution_line(caution) for caution in cautions]
        return replace(self, notes=(*self.notes, *lines), cautions=(*self.cautions, *cautions))

    def _layout(self) -> Layout:
        cells: dict[str, str] = {}
        if self.estimate is not None:
            cells[headings.ESTIMATE] = numbers.estimate(self.estimate)
        statistic = Number(numbers.number(self.statistic), self.statistic, NumberKind.STATISTIC)
        cells[headings.statistic(self.statistic_name)] = statistic
        if self.df is not None:
            cells[headings.DF] = numbers.degrees(self.df)
        if self.df_denom is not None:
            cells[headings.DF_DENOM] = numbers.degrees(self.df_denom)
        cells[headings.P_VALUE] = numbers.p_value(self.p_value)

        if self.conf_int is not None and self.alpha is not None:
            for heading, end in zip(numbers.interval_ends(self.alpha), self.conf_int, strict=True):
                cells[heading] = numbers.estimate(end)

        return Layout([self.method], list(cells), [list(cells.values())], notes=self.notes)


def vocabulary_of_test(test: HypothesisTest) -> Vocabulary:
    """What labels may name in the fits that it was run on."""
    return test._vocabulary


def null_note(hypothesis: str, suffix: str = "") -> Phrase:
    """The note that states the null. Labels rename its terms if it is `Equations`."""
    text = hypothesis if isinstance(hypothesis, Equations) else verbatim(hypothesis)
    return Phrase.of("Null: ", text, suffix)


def _with_terms_named(note: str, vocabulary: Vocabulary) -> str:
    if not isinstance(note, Phrase):
        return note

    parts = [
        part.with_terms(vocabulary.names) if isinstance(part, Equations) else part
        for part in note.parts
    ]
    return Phrase.of(*parts)


def chi2_test(method: str, statistic: float, df: int, notes: tuple[str, ...]) -> HypothesisTest:
    """A test whose p-value is P(χ²(df) > statistic)."""
    p_value = float(chdtrc(df, statistic))
    return HypothesisTest(
        method, float(statistic), p_value, df, statistic_name="chi-squared", notes=notes
    )


def f_test(
    method: str, statistic: float, df: int, df_denom: float, notes: tuple[str, ...]
) -> HypothesisTest:
    """A test whose p-value is P(F(df, df_denom) > statistic)."""
    if df_denom > _CHI2_DENOMINATOR_DF:
        p_value = float(chdtrc(df, df * statistic))
    else:
        p_value = float(fdtrc(df, df_denom, statistic))
    return HypothesisTest(
        method, float(statistic), p_value, df, df_denom, statistic_name="F", notes=notes
    )


def for_alternative(
    greater: HypothesisTest, p_less: float, alternative: Alternative
) -> HypothesisTest:
    """The test against ``"greater"``, ``"less"`` or both sides, from its two one-sided p-values.

    The two-sided p-value is twice the smaller of them, and at most 1.
    """
    if alternative == "greater":
        return greater
    if alternative == "less":
        return replace(greater, p_value=p_less)
    return replace(greater, p_value=min(1.0, 2 * min(greater.p_value, p_less)))
