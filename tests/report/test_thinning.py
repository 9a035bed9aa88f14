"""Of very many rows a subset is drawn, which loses nothing that could be seen."""

import numpy as np
import pandas as pd
from helpers import close
from scipy.spatial import cKDTree

import hetreg as hr
from hetreg.report.plots.thinning import MAX_DRAWN_WHOLE, points_to_draw, vertices_to_draw

N = MAX_DRAWN_WHOLE + 10_000
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=N), RNG.standard_t(4, size=N)


def test_every_row_is_beside_one_that_is_drawn_and_no_smaller():
    y, areas = X + 0.1 * NOISE, np.ones(N)
    y[np.argmin(np.abs(X - 2))] = -2  # apart from the others, but at no end of either axis
    areas[::1000] = 2
    y[5] = np.nan
    drawn = points_to_draw(X, y, areas)
    assert len(drawn) < N / 3 and 5 not in drawn

    shares = np.column_stack([X / np.ptp(X), y / (np.nanmax(y) - np.nanmin(y))])
    distances, _ = cKDTree(shares[drawn]).query(np.delete(shares, 5, axis=0), p=np.inf)
    assert distances.max() < 1 / 160

    distances, _ = cKDTree(shares[drawn[areas[drawn] == 2]]).query(shares[::1000], p=np.inf)
    assert distances.max() < 1 / 160


def test_a_plot_keeps_the_tails_says_so_and_averages_every_row():
    d = pd.DataFrame({"g": np.where(X > 0, "a", "b"), "y": NOISE})
    ax = hr.plot_residuals(hr.fit("y ~ 1", d), "g")
    resid = d.y - d.y.mean()

    shown = np.sort(ax.collections[0].get_offsets()[:, 1])
    tails = np.r_[:200, -200:0]
    close(shown[tails], np.sort(resid)[tails])
    assert len(shown) < N / 3 and ax.collections[0].get_rasterized()
    assert "some of the 60,000 rows" in ax.get_legend().get_title().get_text()

    (means,) = [line for line in ax.lines if line.get_label() == "Mean"]
    close(means.get_ydata(), resid.groupby(d.g).mean())


def test_a_long_curve_keeps_its_ends_and_its_peaks():
    drawn = vertices_to_draw(np.sort(X), NOISE)
    assert len(drawn) < 1_300 and {0, N - 1, NOISE.argmin(), NOISE.argmax()} <= set(drawn)
