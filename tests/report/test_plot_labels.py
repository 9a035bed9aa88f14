"""Plots take the labels that tables take."""

import numpy as np
import pytest
from helpers import close, refused, sample

import hetreg as hr

D = sample().assign(year=lambda d: 2010 + d.t // 40, treated=lambda d: d.firm < 10)
M = hr.fit("y ~ x * g", D)
LABELS = {"y": "Pay ($)", "x": "Dose", "g": "Arm", "a": "Placebo", "b": "$5 or $6"}


def texts(artists):
    return [artist.get_text() for artist in artists]


def test_a_variable_its_levels_the_response_and_the_title():
    ax = hr.plot_fit(M, "g", labels=LABELS)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Arm", r"Pay (\$)")
    assert texts(ax.get_xticklabels()) == ["Placebo", r"\$5 or \$6", "c"]
    assert ax.get_title() == r"OLS: Pay (\$) on Dose, Arm, Dose × Arm"
    assert "shown at Dose = " in ax.texts[0].get_text()


def test_levels_that_are_numbers_or_get_one_label_keep_their_own_places():
    m = hr.fit("y ~ factor(year)", D)
    ax = hr.plot_fit(m, "year", labels={2010: "Before", 2011: "Before"})
    assert len(set(texts(ax.get_xticklabels()))) == 4
    close(ax.lines[0].get_xydata(), np.column_stack([range(4), D.groupby("year").y.mean()]))


def test_terms_and_headings_and_a_row_that_two_models_share():
    other = hr.fit("y ~ z", D)
    labels = LABELS | {"z": "Dose", "first": "Full"}
    ax = hr.plot_coefficients({"first": M, "second": other}, labels=labels)

    assert texts(ax.get_yticklabels())[::2] == ["Dose", "Arm: c", "Dose × Arm: c"]
    assert texts(ax.get_legend().get_texts()) == ["Full (classical)", "second (classical)"]
    close([line.get_xdata()[0] for line in ax.lines[:2]], [M.params["x"], other.params["z"]])


def test_two_terms_of_one_model_never_share_a_row():
    m = hr.fit("y ~ x + z", D)
    ax = hr.plot_coefficients(m, labels={"x": "Dose", "z": "Dose"})
    close(ax.lines[0].get_xdata(), m.params[1:])


def test_margins_are_drawn_with_the_labels_of_their_style():
    table = hr.marginal_contrasts(hr.fit("y ~ g * treated", D), "g", by="treated")
    table = table.styled(labels={"y": "Pay", "a": "Placebo", "treated": "Treated"})

    ax = hr.plot_margins(table, labels={True: "Yes", False: "No"})
    assert ax.get_xlabel() == "Treated" and "Pay" in ax.get_ylabel()
    assert texts(ax.get_xticklabels()) == ["No", "Yes"]
    assert texts(ax.get_legend().get_texts())[0] == "b - Placebo"
    assert texts(hr.plot_coefficients(table).get_yticklabels())[0] == "Treated = False, b - Placebo"


def test_an_event_study_with_its_effects():
    m = hr.fit("y ~ i(year, treated, ref=2011) | firm + year", D, vcov=hr.Cluster("firm"))
    ax = hr.plot_event_study(m, labels={"year": "Year", 2011: "Reform", "firm": "Plant"})

    assert texts(ax.get_xticklabels()) == ["2010", "Reform", "2012", "2013"]
    assert ax.get_xlabel() == "Year" and "effects of Plant, Year" in " ".join(
        ax.get_title().split()
    )
    assert "before Reform" in ax.texts[0].get_text()


def test_the_axes_of_lags_and_of_draws():
    ax = hr.plot_acf(M, 1, time="t", labels={"t": "Week"})
    assert ax.get_xlabel() == "Lag, in steps of Week"

    resampled = M.with_vcov(hr.WildBootstrap(19, seed=1))
    assert hr.plot_draws(resampled, "x:g[T.c]", labels=LABELS).get_xlabel() == "Dose × Arm: c"


@pytest.mark.parametrize(
    "plot",
    [
        hr.plot_residuals,
        hr.plot_residual_kinds,
        hr.plot_variance,
        hr.plot_influence,
        hr.plot_qq,
        hr.plot_acf,
        hr.plot_diagnostics,
        hr.plot_coefficients,
    ],
)
def test_labels_that_name_nothing_are_refused(plot):
    with refused("labels names 'dose'"):
        plot(M, labels={"dose": "Dose"})
    with refused("labels must be a dict"):
        plot(M, labels=3)
