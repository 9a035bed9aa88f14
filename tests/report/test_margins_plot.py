from dataclasses import replace
from itertools import pairwise

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, warned

import hetreg as hr

VISITS = ["Week 2", "Week 4", "Week 10", "Week 20"]


@pytest.fixture
def d(d):
    visit = pd.Categorical.from_codes(d.t % 4, VISITS, ordered=True)
    return d.assign(visit=visit, week=np.array([2, 4, 10, 20])[d.t % 4])


def texts(artists):
    return [artist.get_text() for artist in artists]


def bars(collection):
    return np.array(collection.get_segments())[:, :, 1]


def test_means_along_a_visit_with_a_line_for_each_group(d):
    m = hr.fit("y ~ visit * g", d.replace({"g": {"a": "$1 or $2", "b": "_b"}}))
    table = hr.marginal_means(m, "visit", by="g", alpha=0.1)
    ax = hr.plot_margins(table)

    tidy = table.tidy()
    close([line.get_ydata() for line in ax.lines], tidy.estimate.to_numpy().reshape(3, 4))
    close(np.vstack([bars(c) for c in ax.collections]), tidy[["conf_low", "conf_high"]])
    assert texts(ax.get_xticklabels()) == VISITS
    assert texts(ax.get_legend().get_texts()) == [r"\$1 or \$2", "_b", "c"]
    assert "90% intervals" in ax.get_ylabel()

    assert len({line.get_xdata()[0] for line in ax.lines}) == 3
    assert len({line.get_marker() for line in ax.lines}) == 3


def test_ratios_run_along_the_weeks_with_a_rule_at_one(d):
    m = hr.fit("log(y) ~ factor(week) * g", d)
    table = hr.marginal_contrasts(m, "g", by="week", adjust="tukey", transform=np.exp)
    ax = hr.plot_margins(table)

    *lines, rule = ax.lines
    close(np.mean([line.get_xdata() for line in lines], axis=0), [2, 4, 10, 20])
    close(lines[0].get_ydata(), table.tidy().estimate[::3])
    close(rule.get_ydata(), 1)
    assert "simultaneous" in ax.get_ylabel() and "within each week" in ax.texts[0].get_text()
    close(hr.plot_coefficients(table).lines[-1].get_xdata(), 1)


def test_one_contrast_along_dates_has_no_legend(d):
    days = pd.to_datetime(["2024-01-01", "2024-01-08", "2024-03-01", "2024-06-01"])
    m = hr.fit("y ~ factor(day) * g", d.assign(day=days[d.t % 4]), subset="g != 'c'")
    ax = hr.plot_margins(hr.marginal_contrasts(m, "g", by="day", adjust="max-t"))

    close(ax.lines[0].get_xdata(), mdates.date2num(days))
    assert ax.get_legend() is None and "b - a" in ax.get_title()
    assert "simultaneous" not in ax.get_ylabel()


def test_many_numbers_are_a_band_from_left_to_right(d):
    m = hr.fit("y ~ x * g", d)
    _, own = plt.subplots()
    ax = hr.plot_margins(hr.marginal_means(m, "g", at={"x": range(15, 2, -1)}), ax=own)

    assert ax is own and ax.get_xlabel() == "x"
    close(ax.lines[1].get_xdata(), range(3, 16))
    close(ax.lines[1].get_ydata(), m.predict(pd.DataFrame({"x": range(3, 16), "g": "b"})))
    assert not any(hasattr(collection, "get_segments") for collection in ax.collections)


def test_an_empty_cell_is_a_gap_with_its_caution(d):
    with warned("collinear"):
        m = hr.fit("y ~ visit * g", d, subset="g != 'c' | week != 4")
    ax = hr.plot_margins(hr.marginal_means(m, "visit", by="g"))
    assert np.isnan(ax.lines[2].get_ydata()).tolist() == [False, True, False, False]
    assert "cannot estimate" in ax.texts[0].get_text()


def test_levels_keep_their_order_when_the_first_group_lacks_one(d):
    m = hr.fit("y ~ x", d, subset="g != 'a' | week != 2")
    ax = hr.plot_margins(hr.marginal_slopes(m, "x", by=["g", "visit"]))
    assert texts(ax.get_xticklabels()) == VISITS
    assert np.round(ax.lines[0].get_xdata()).tolist() == [1, 2, 3]


def test_visits_in_the_alphabets_order_get_a_warning(d):
    m = hr.fit("y ~ visit", d.astype({"visit": str}))
    with warned("alphabetical order"):
        hr.plot_margins(hr.marginal_means(m, "visit"))


def test_long_labels_beside_a_wide_legend_do_not_overlap(d):
    visit = d.visit.cat.rename_categories("A very long name of the visit at {}".format)
    m = hr.fit("y ~ visit + g", d.assign(visit=visit, g=d.g + ", which has a long description too"))
    ax = hr.plot_margins(hr.marginal_means(m, "visit", by="g"))

    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1


def test_an_interval_with_no_end_passes_the_rule_and_is_noted(d):
    table = hr.marginal_contrasts(hr.fit("y ~ x", d), "x", at={"x": [9, 5]})
    table = replace(table, _frame=table.tidy().assign(conf_high=np.inf))
    assert table.tidy().estimate.item() < 0

    ax = hr.plot_margins(table)
    assert 0 < bars(ax.collections[0]).max() < np.inf and "no end" in ax.texts[0].get_text()


def test_what_cannot_be_drawn(d):
    m = hr.fit("y ~ g", d)
    for other in (m, m.coeftest(), hr.marginal_means(m, "g").tidy()):
        with refused("marginal_means"):
            hr.plot_margins(other)
    with refused("number of lines"):
        hr.plot_margins(hr.marginal_means(m, "g", by="x"))


def test_steps_run_along_x_and_long_names_are_wrapped(d):
    arms = {0: "Xanomeline at a low dose of 54 mg, once a day", 1: "Placebo"}
    m = hr.fit("y ~ g * arm", d.assign(arm=(d.t % 2).map(arms)))
    ax = hr.plot_margins(hr.marginal_contrasts(m, "g", against="previous", by="arm"))

    assert [label.get_text() for label in ax.get_xticklabels()] == ["b - a", "c - b"]
    names = [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]
    assert names == sorted(arms.values())
