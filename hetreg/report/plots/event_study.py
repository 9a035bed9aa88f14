"""The plot of an event study: the coefficients of one ``i()`` term, by the levels of its factor."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import CautionCollector, bearing_on, muted
from hetreg.checks import check_alpha, short_repr
from hetreg.covariance.covariance import Covariance
from hetreg.data.labels import as_text
from hetreg.design.indicator_terms import IndicatorTerm, indicator_terms_of
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import cautions_of, unpack_fit, wald_with_cautions
from hetreg.inference import describe
from hetreg.inference.max_t import MaxT
from hetreg.inference.naming import coefficient_names, covariance_line, named_terms, response_name
from hetreg.inference.restrictions import Restrictions
from hetreg.report.plots import palette
from hetreg.report.plots.canvas import Canvas, get_canvas
from hetreg.report.plots.key import add_key
from hetreg.report.plots.level_axis import Levels, lay_out_levels, level_axis
from hetreg.report.plots.marks import XValues, draw_horizontal_rule, is_categorical
from hetreg.report.plots.wording import check_labels, title_of
from hetreg.result import Fit, Vcov
from hetreg.tables import numbers
from hetreg.tables.labels import Labels, LabelsLike
from hetreg.tables.layout import caution_line
from hetreg.tables.names import Name, level_name, names_within

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A note names up to this many levels. A longer run of them is given by its ends.
_MAX_LISTED_LEVELS = 6

# In inches. Many levels widen the figure.
_MIN_FIGURE_WIDTH = 6.4
_MAX_FIGURE_WIDTH = 10.0
_WIDTH_PER_LEVEL = 0.16
_HEIGHT_WITHOUT_NOTES = 4.2

# The band is a bar at each level. Together the bars cover up to this share of the axis's width.
_SHARE_UNDER_BARS = 0.6
_MAX_BAR_WIDTH = 16  # in points


def plot_event_study(
    m: Fit,
    term: str | None = None,
    *,
    vcov: Vcov | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
    labels: LabelsLike | None = None,
) -> Axes:
    """An ``i()`` term by its levels, with pointwise intervals and a simultaneous band.

    The intervals are those of `Fit.conf_int`. The band is estimate ± c·se, where c is the 1 − α
    quantile of max|T_j|, and T is multivariate t with the correlations of the estimates, on the
    least of their df. So it holds all the term's coefficients at once with the chance 1 − α. It is
    the max-t or sup-t band (Montiel Olea and Plagborg-Møller 2019).

    Each reference is a hollow point at 0, unless it is far from the other levels, as a code of
    −1000 for the never treated is. Beneath is the Wald F test that the levels before the reference
    are all 0. Of several references, that is the last one with an estimate after it.

    Parameters
    ----------
    term
        The term as the formula has it, or its factor. Needed only if there are several.
    labels
        Text for the names of variables, levels, terms and effects, as in `Table.styled`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data().eval("year = 2010 + t // 20").eval("treated = firm < 10")
    >>> m = hr.fit("y ~ x + i(year, treated, ref=2014) | firm + year", data=df)
    >>> hr.plot_event_study(m).get_xlabel()
    'year'
    """
    solution, _ = unpack_fit(m)
    alpha = check_alpha(alpha)
    terms = indicator_terms_of(solution.design_info)
    chosen = _chosen_term(terms, term)

    names = Labels.checked(labels)
    named_levels = _named_levels(solution, chosen)
    check_labels(names, solution, [named_levels.factor, *named_levels.names])

    m = m.with_vcov(vcov)
    _, covariance = unpack_fit(m)
    with CautionCollector() as of_levels:
        all_levels = _estimates_by_level(m, chosen, alpha)
        all_levels["level"] = [names.rename(name) for name in named_levels.names]
        is_estimated = all_levels["is_estimated"].to_numpy()
        order, x_axis = level_axis(chosen, named_levels, is_estimated, names)
    levels = all_levels.iloc[order]

    family = MaxT.of_contrasts(covariance, _contrasts(solution, levels[levels["is_estimated"]]))
    critical_value = family.critical_value(alpha)
    with muted() as of_test:
        test_note = _test_note(m, levels)

    of_fit = bearing_on(list(all_levels["term"].dropna()), cautions_of(m))
    cautions = bearing_on(None, [*of_fit, *of_levels.cautions, *of_test.cautions])
    notes = [
        test_note,
        *_band_note(covariance, critical_value, family.df),
        *_notes_on_gaps(all_levels, levels),
        names.rename(covariance_line(covariance)),
        *describe.weights(solution),
        *[caution_line(caution) for caution in cautions],
    ]

    width = float(np.clip(_WIDTH_PER_LEVEL * len(levels), _MIN_FIGURE_WIDTH, _MAX_FIGURE_WIDTH))
    canvas = get_canvas(ax, (x_axis.width_inches(least=width), _HEIGHT_WITHOUT_NOTES))
    _draw_levels(canvas, lay_out_levels(canvas, x_axis), levels, critical_value, alpha)

    if len(terms) == 1:
        canvas.set_title(title_of(solution, names))
    else:
        canvas.set_title(names.rename(_name_among(named_terms(solution.design_info), chosen.label)))
    canvas.set_y_label(f"Effect on {names.rename(response_name(solution))}")
    canvas.add_notes(notes)
    add_key(canvas)
    return canvas.ax


# The term and its estimates


def _chosen_term(terms: Sequence[IndicatorTerm], name: object) -> IndicatorTerm:
    """The term that the user named by its text or its factor, or else the only one."""
    if not terms:
        raise HetregError(
            "plot_event_study draws an i() term, and this fit has none. Write the periods as in "
            '"y ~ i(year, treated, ref=2014) | firm + year", or use plot_coefficients.'
        )

    if name is None:
        matches = list(terms)
    else:
        key = _spelling_key(str(name))
        matches = [term for term in terms if _spelling_key(term.label) == key]
        if not matches:
            matches = [
                term for term in terms if key in map(_spelling_key, (term.call, term.factor))
            ]
    if len(matches) == 1:
        return matches[0]

    # They are given in full, so that one can be copied.
    choices = ", ".join(repr(term.label) for term in matches or terms)
    if matches:
        raise HetregError(f"There are several i() terms to draw. Give term= as one of {choices}.")
    raise HetregError(
        f"term is {short_repr(name)}, which is neither an i() term of the fit nor the factor of "
        f"one. The fit has {choices}."
    )


def _spelling_key(text: str) -> str:
    """The text without its spaces and quotes, which may be typed in several ways."""
    return re.sub(r"[\s'\"`]", "", text)


def _named_levels(solution: Solution, term: IndicatorTerm) -> Levels:
    """A label may name a level by its value, with its factor, or by its coefficient."""
    coefficients = list(coefficient_names(solution.design_info).values())

    names = []
    for level, column in zip(term.levels, term.columns, strict=True):
        name = level_name(level, as_text(level), term.factor)
        if column is not None:
            name.keys = (*coefficients[column].keys, *name.keys)
        names.append(name)
    return Levels(_name_among(coefficients, term.factor), term.levels, names)


def _name_among(names: Sequence[Name], text: str) -> Name:
    """That of the names or their parts which reads as the text, and so knows its own parts."""
    return next((name for name in names_within(names) if name == text), Name(text))


def _estimates_by_level(m: Fit, term: IndicatorTerm, alpha: float) -> pd.DataFrame:
    """A row of `Fit.tidy` for each level, or of NaN for a reference.

    It adds ``is_reference`` and ``is_estimated``. A level that is neither was dropped as collinear.
    """
    is_reference = [column is None for column in term.columns]
    no_row = -1
    rows = [no_row if column is None else column for column in term.columns]

    levels = m.tidy(alpha=alpha).reindex(rows).reset_index(drop=True)
    levels["is_reference"] = is_reference
    levels["is_estimated"] = levels["estimate"].notna()

    if not levels["is_estimated"].any():
        raise HetregError(
            f"No level of {term.label} has an estimate, because other terms or the absorbed "
            "effects explain all its columns. An event study needs units that are treated at "
            "different times, or never."
        )
    return levels


def _contrasts(solution: Solution, levels: pd.DataFrame) -> Array:
    """(n_levels, k): the rows that pick the coefficients of these estimated levels."""
    return np.asarray(
        np.eye(solution.ls.k)[[solution.names.index(name) for name in levels["term"]]]
    )


# The notes. `levels` has those that are drawn, from left to right.


def _test_note(m: Fit, levels: pd.DataFrame) -> str:
    """The joint test that the levels before the reference are 0, or why there is none."""
    references = np.flatnonzero(levels["is_reference"])
    if len(references) == 0:
        return (
            "No test of the levels before the reference: none is among them. Choose one with ref=."
        )

    # A second reference, as unit trends need, is usually an earlier period or else the very last.
    last_estimate = np.flatnonzero(levels["is_estimated"])[-1]
    position = max(references[references < last_estimate], default=references[0])
    reference = levels["level"].iloc[position]

    earlier = levels.iloc[:position]
    tested = earlier[earlier["is_estimated"]]
    if tested.empty:
        return f"No test of the levels before {reference}: none has an estimate."

    names = list(tested["level"])
    which = listing(names) if len(names) <= _MAX_LISTED_LEVELS else f"{names[0]} to {names[-1]}"
    noun = "level" if len(names) == 1 else f"{len(names)} levels"
    subject = f"the {noun} before {reference} ({which})"

    solution, _ = unpack_fit(m)
    null = Restrictions(_contrasts(solution, tested), np.zeros(len(tested)), which)
    try:
        test = wald_with_cautions(m, null, "F")
    except HetregError as error:
        return f"No test of {subject}. {error}"

    assert test.df_denom is not None
    dfs = f"{len(names)}, {numbers.degrees(test.df_denom)}"
    outcome = f"F({dfs}) = {numbers.statistic(test.statistic)}, {numbers.p_clause(test.p_value)}"
    return f"{outcome} for no effect at {subject}"


def _band_note(covariance: Covariance, critical_value: float, df: float) -> list[str]:
    """How the band was made, if there is one."""
    if math.isnan(critical_value):
        return []

    if math.isinf(df):
        basis = "on the normal"
    elif covariance.has_own_dfs:
        basis = f"on the least df of any level, {numbers.degrees(df)}"
    else:
        basis = f"on {numbers.degrees(df)} df"
    notes = [f"The band is ± {numbers.number(critical_value, 3)} standard errors (max-t, {basis})"]

    replicates = covariance.replicates
    if replicates is not None and replicates.uses_quantiles:
        notes.append("The band and a joint test use the bootstrap's covariance, not its quantiles")
    return notes


def _notes_on_gaps(all_levels: pd.DataFrame, levels: pd.DataFrame) -> list[str]:
    """A note for each reason that a level has no point, or a point with no interval."""
    is_reference, is_estimated = all_levels["is_reference"], all_levels["is_estimated"]
    is_placed = all_levels.index.isin(levels.index)

    masks_by_reason = {
        "A reference that is not drawn, being far from the other levels": is_reference & ~is_placed,
        "No estimate, being collinear or without rows": ~is_reference & ~is_estimated,
        "No standard error, and so not in the band": is_estimated & ~(all_levels["std_error"] > 0),
    }
    return [
        f"{reason}: {listing(list(all_levels['level'][mask]), _MAX_LISTED_LEVELS)}"
        for reason, mask in masks_by_reason.items()
        if mask.any()
    ]


# The drawing


def _draw_levels(
    canvas: Canvas, x: XValues, levels: pd.DataFrame, critical_value: float, alpha: float
) -> None:
    """The points, the intervals and the band, which differ in shape and so need no colour."""
    is_estimated = levels["is_estimated"].to_numpy()
    is_reference = levels["is_reference"].to_numpy()
    has_interval = (levels["std_error"] > 0).to_numpy()

    ax = canvas.ax
    bar_width = min(_SHARE_UNDER_BARS * canvas.width / len(x), _MAX_BAR_WIDTH)
    point_style = {"linestyle": "", "marker": "o", "color": palette.DATA, "zorder": 3}
    point_style["markersize"] = np.clip(0.7 * bar_width, 2, 6)

    draw_horizontal_rule(ax)
    ax.plot(x[is_estimated], levels["estimate"][is_estimated], label="Estimate", **point_style)
    if is_reference.any():
        zeros = np.zeros(is_reference.sum())
        ax.plot(x[is_reference], zeros, markerfacecolor="white", label="Reference", **point_style)

    if has_interval.any():
        rows, percent = levels[has_interval], f"{100 - 100 * alpha:g}%"
        half_widths = critical_value * rows["std_error"]
        ax.vlines(
            x[has_interval],
            rows["conf_low"],
            rows["conf_high"],
            color=palette.DATA,
            linewidth=min(bar_width / 4, 1.5),
            label=f"{percent} interval for one level",
        )
        ax.vlines(
            x[has_interval],
            rows["estimate"] - half_widths,
            rows["estimate"] + half_widths,
            color=palette.DATA,
            alpha=0.25,
            linewidth=bar_width,
            zorder=1,
            label=f"{percent} band for all levels at once",
        )

    if not is_categorical(x):  # every level keeps its place, estimated or not
        ax.update_datalim([(place, 0) for place in ax.convert_xunits(x)], updatey=False)
        ax.margins(x=max(0.5 / len(x), 0.02))
