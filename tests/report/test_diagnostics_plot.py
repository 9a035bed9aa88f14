"""The four panels against dense formulas."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, sample, warned

import hetreg as hr
from hetreg.linalg.absorb import projection

D = sample().assign(n=lambda d: 1 + d.t % 3)
X = np.column_stack([np.ones(len(D)), D.x])


def points(ax):
    return np.asarray(ax.collections[0].get_offsets()).T


def hat_values(x, weights):
    whitened = x * np.sqrt(np.asarray(weights))[:, None]
    return np.diag(whitened @ np.linalg.pinv(whitened))


def check(m, whitened, r, h, cooks_distance):
    trend, normality, spread, leverage = hr.plot_diagnostics(m)
    close(points(trend), [m.fittedvalues, whitened])
    close(points(normality)[1], np.sort(r))
    close(points(spread), [m.fittedvalues, np.sqrt(np.abs(r))])
    close(points(leverage), [h, r])

    areas = leverage.collections[0].get_sizes()
    close(np.corrcoef(areas, cooks_distance)[0, 1], 1)
    assert leverage.texts[0].get_text() == str(np.argmax(cooks_distance))


def test_precisions_with_absorbed_effects():
    m = hr.fit("y ~ x | firm", D, weights="w")
    h = hat_values(np.column_stack([D.x, pd.get_dummies(D.firm).astype(float)]), D.w)
    whitened = m.resid * np.sqrt(D.w)
    r = whitened / np.sqrt(whitened @ whitened / m.df_resid * (1 - h))
    check(m, whitened, r, h, r**2 * h / (1 - h))


def test_counts_show_one_copy():
    m = hr.fit("y ~ x", D, weights=hr.Frequency("n"))
    h = hat_values(X, D.n) / D.n
    r = m.resid / np.sqrt(D.n @ m.resid**2 / (D.n.sum() - 2) * (1 - h))
    check(m, m.resid, r, h, r**2 * h / (1 - h))


def test_a_row_that_a_robust_loss_rejects_stands_out():
    m = hr.fit("y ~ x", D.assign(y=D.y + 500 * (D.t == 7)), weights="w", loss="bisquare")
    assert m.weights[7] == 0

    h = hat_values(X, D.w)
    whitened = m.resid * np.sqrt(D.w)
    r = whitened / np.sqrt(m.scale * (1 - h))
    check(m, whitened, r, h, r**2 * h / (1 - h))
    assert "robustness weights" in hr.plot_qq(m).texts[0].get_text()


def test_a_caution_is_given_once_and_a_users_figure_keeps_its_title():
    m = hr.fit("y ~ x + I(t == 3)", D)
    figure, given = plt.subplots(2, 2)
    with pytest.warns(hr.HetregWarning, match="Leverage is 1") as warnings:
        panels = hr.plot_diagnostics(m, given)

    assert len(warnings) == 1 and list(panels) == list(given.flat) and not figure.texts
    notes = [text.get_text() for panel in panels for text in panel.texts]
    assert "".join(notes).count("Leverage is 1") == 1 and "3" not in notes
    with refused("4 matplotlib Axes"), warned("Leverage is 1"):
        hr.plot_diagnostics(m, given[0])


def test_leverage_out_of_reach_leaves_three_panels(monkeypatch):
    m = hr.fit("y ~ x | firm + g", D)
    monkeypatch.setattr(projection, "MAX_REDUCED_LEVELS", 1)
    _, normality, _, leverage = hr.plot_diagnostics(m)

    close(points(normality)[1], np.sort(m.resid) / np.sqrt(m.scale))
    assert normality.get_ylabel() == "Scaled residual"
    assert not leverage.collections and "out of reach" in " ".join(
        leverage.texts[0].get_text().split()
    )
