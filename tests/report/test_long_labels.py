"""Labels that are cut short stay apart."""

from itertools import pairwise

import numpy as np
import pytest
from helpers import close, sample

import hetreg as hr
from hetreg.shortening import shortened_apart

LONG = "How satisfied the respondent is with pay and with the conditions of work, "
D = sample().assign(answer=lambda d: LONG + "level " + d.g + ", " + LONG + "in 2020")
M = hr.fit("y ~ x * answer", D)


def texts(artists):
    return [" ".join(artist.get_text().split()) for artist in artists]


def test_a_label_keeps_the_words_that_tell_it_apart():
    labels = [f"{LONG}{sex}, {LONG}{age}" for sex in ("men", "women") for age in ("young", "old")]
    for label, short in zip(labels, shortened_apart(labels, 40), strict=True):
        assert len(short) <= 40 and short.startswith("How ")
        assert ("women" in short, "old" in short) == ("women" in label, "old" in label)


def test_labels_that_fit_are_left_alone():
    assert shortened_apart(["a", "", LONG, "a"], 80) == ["a", "", LONG, "a"]
    assert shortened_apart(["a", "", LONG, "a"], 30)[::3] == ["a", "a"]


def test_no_two_labels_are_cut_to_one():
    rng = np.random.default_rng(0)
    pieces = ["a ", "b", "...", "_", "x" * 30, " ", "é:"]
    labels = list({"".join(rng.choice(pieces, rng.integers(12))) for _ in range(600)})
    assert len(set(shortened_apart(labels, 12))) == len(labels)


@pytest.mark.parametrize("plot", [hr.plot_fit, hr.plot_residuals, hr.plot_variance])
def test_each_level_has_its_own_place(plot):
    ax = plot(M, "answer")
    close(ax.collections[0].get_offsets()[:, 0], D.g.map({"a": 0, "b": 1, "c": 2}))
    for level, text in zip("abc", texts(ax.get_xticklabels()), strict=True):
        assert f"level {level}" in text


@pytest.mark.parametrize("n_levels", [3, 20])
def test_the_labels_of_levels_do_not_overlap(n_levels):
    ax = hr.plot_residuals(M, LONG + "$" + (D.t % n_levels).astype(str) + "$")
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(set(texts(ax.get_xticklabels()))) == n_levels
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_terms_and_models_stay_apart():
    ax = hr.plot_coefficients({LONG + "men": M, LONG + "women": M})
    ax.figure.canvas.draw()
    assert len(set(texts(ax.get_yticklabels()))) == 5
    assert ["women" in text for text in texts(ax.get_legend().get_texts())] == [False, True]
    assert ax.bbox.width / ax.figure.dpi > 2.5


def test_eleven_models_have_eleven_looks():
    lines = hr.plot_coefficients([M] * 11).lines[:11]
    colours = [line.get_color() for line in lines]
    assert len(set(zip(colours, (line.get_marker() for line in lines), strict=True))) == 11


def test_the_names_of_influential_rows_stay_apart():
    m = hr.fit("y ~ x", D.set_index(LONG + D.t.astype(str)))
    expected = m.augment().nlargest(3, "cooks_distance").t.tolist()
    assert [
        int(text.split()[-1].strip(".")) for text in texts(hr.plot_influence(m).texts)
    ] == expected
