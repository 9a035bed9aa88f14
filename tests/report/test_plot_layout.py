"""Plots can be read: nothing is clipped or covered, and colour alone tells nothing."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import close, refused, sample, warned
from matplotlib.colors import to_rgb
from rendered import faults

import hetreg as hr
from hetreg.report.plots.palette import look_of_series

LONG = "Household income after taxes and transfers, in thousands of $ at the prices of 2015 ($)"
D = sample().assign(
    answer=lambda d: "Agrees with statement " + d.g + " of the questionnaire",
    state=lambda d: "State number " + (d.t % 9).astype(str),
    year=lambda d: 2010 + d.t // 20,
)
SURVEY = hr.fit("y ~ x * answer + z", D, weights=hr.Sampling("w"))
PANEL = hr.fit("y ~ x + i(year, firm < 10, ref=2013) | firm + year", D, vcov=hr.Cluster("firm"))
LABELS = {"y": LONG, "x": LONG.upper()}

PLOTS = {
    "fit": lambda: hr.plot_fit(SURVEY, "answer", labels=LABELS),
    "fit with no band": lambda: hr.plot_fit(PANEL, "x", band=None, labels=LABELS),
    "upright levels": lambda: hr.plot_variance(SURVEY, "state"),
    "narrow panels": lambda: hr.plot_residual_kinds(SURVEY, "1e5 * x", ["response", "loo"]),
    "acf": lambda: hr.plot_acf(SURVEY, lags=3),
    "crowded names": lambda: hr.plot_influence(PANEL, label=8),
    "one series": lambda: hr.plot_coefficients(SURVEY, labels=LABELS),
    "a user's axes": lambda: hr.plot_coefficients(
        PANEL, ["HC1", "classical"], ax=plt.subplots(layout="constrained")[1]
    ),
}


@pytest.mark.parametrize("name", PLOTS)
def test_nothing_is_clipped_or_covered(name):
    assert faults(PLOTS[name]()) == []


@pytest.mark.slow
def test_the_four_panels_are_clear():
    assert faults(hr.plot_diagnostics(SURVEY, labels=LABELS)) == []


def test_the_check_finds_each_fault():
    ax = plt.subplots()[1]
    ax.plot([0, 1], [1, 0], label="Alone")
    ax.legend(loc="upper left")
    ax.set_title(LONG * 2)
    ax.set_xticks([0.5, 0.51], ["one", "other"])

    kinds = [fault.split(":")[0] for fault in faults(ax)]
    assert kinds == ["clipped", "overlap", "a legend of one entry", "the key covers marks"]


def test_the_key_leaves_a_users_limits_alone():
    ax = plt.subplots()[1]
    ax.set_ylim(-1, 1)
    assert hr.plot_residuals(SURVEY, ax=ax).get_ylim() == (-1, 1)


def test_a_term_with_no_estimate_has_no_row_and_is_named():
    with warned("collinear"):
        m = hr.fit("y ~ x + I(2 * x) + z", D)
    ax = hr.plot_coefficients({"Main": m})

    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "z"]
    close(ax.lines[0].get_xdata(), m.params[["x", "z"]])
    assert ax.texts[0].get_text().startswith("Left out, having no estimate: I(2 * x)")
    assert ax.get_xlabel() == "Estimate and 95% interval (Main, classical)"
    with refused(r"no estimate of I\(2 \* x\)"):
        hr.plot_coefficients(m, terms="I(2 * x)")


def test_series_differ_without_their_colours():
    looks = [look_of_series(i) for i in range(20)]
    assert len({(look.marker, look.line_style) for look in looks}) == 20


def test_the_colours_stay_apart_without_green_cones():
    """By Viénot, Brettel and Mollon's (1999) projection, which takes red and green to one value."""

    def seen(colour):
        red, green, blue = np.array(to_rgb(colour)) ** 2.2
        yellow = 0.29275 * red + 0.70725 * green
        return np.clip([yellow, yellow, blue + 0.02234 * (green - red)], 0, 1) ** (1 / 2.2)

    def least_distance(colours):
        return min(np.linalg.norm(seen(a) - seen(b)) for a, b in combinations(colours, 2))

    ours = [look_of_series(i).colour for i in range(7)]
    assert least_distance(ours) > 0.15 > least_distance([f"C{i}" for i in range(7)])
