"""HAC against its dense formula."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    F,
    arrays,
    close,
    refused,
    same,
    sample,
    textbook,
    warned,
)

import hetreg as hr


@pytest.mark.parametrize("lags", [0, 2, 30])
@pytest.mark.parametrize("spacing", [1, 50])
def test_hac_counts_gaps(d, lags, spacing):
    d = d.assign(t=np.where(d.t < 100, d.t, spacing * d.t)).sample(frac=0.8, random_state=0)
    _, e, solver, _ = textbook(*arrays(d))
    u = np.abs(d.t.to_numpy()[:, None] - d.t.to_numpy()) / (lags + 1)
    expected = (solver * e) @ np.maximum(1 - u, 0) @ (solver * e).T
    close(hr.fit(F, d).cov_params(hr.HAC(lags, time="t")), expected)


def test_a_bare_hac_takes_the_fits_time(d):
    d = d.sample(frac=0.9, random_state=0)
    for told in ({"correlation": hr.AR1(time="t")}, {"vcov": hr.HAC(1, time="t")}):
        m = hr.fit(F, d, **told)
        same(bare := m.with_vcov(hr.HAC(6)), m.with_vcov(hr.HAC(6, time="t")))
        assert "the fit's time 't'" in bare.glance().vcov.item()
    same(*(hr.fit(F, d, correlation=hr.AR1(0.3, "t"), vcov=hr.HAC(time=t)) for t in (None, "t")))


@pytest.mark.parametrize(("lags", "bandwidth"), [(None, 3), (4, 5), (30, 31)])
def test_a_bare_hac_on_a_panel_stays_within_its_groups(lags, bandwidth):
    d = sample(200).eval("unit = t // 40").eval("year = t % 40").sample(frac=0.9, random_state=0)
    m = hr.fit(F, d, correlation=hr.AR1(0.4, "year", "unit"), vcov=hr.HAC(lags))
    year, unit, scores = d.year.to_numpy(), d.unit.to_numpy(), m.scores.to_numpy()
    kernel = np.maximum(1 - abs(year[:, None] - year) / bandwidth, 0) * (unit[:, None] == unit)
    bread = m.cov_params("classical").to_numpy() / m.scale
    close(m.cov_params(), bread @ scores.T @ kernel @ scores @ bread)
    assert m.cautions == () or lags == 30


@pytest.mark.parametrize(
    "told", [{"vcov": hr.HAC(2)}, {"correlation": hr.AR1()}, {"correlation": hr.ARMA(1, 1)}]
)
def test_a_date_index_that_is_out_of_order(d, told):
    days = pd.date_range("2020-01-01", periods=len(d))
    for rows in (d.set_axis(days), d.set_axis(days[::-1])):
        assert hr.fit(F, rows, **told).cautions == hr.fit(F, d, **told).cautions
    panel = pd.MultiIndex.from_arrays([d.t // 40, days[d.t % 40].to_period("D")])
    for rows in (d.set_axis(days).sample(frac=1, random_state=0), d.set_axis(panel)):
        with warned("dates of its index"):
            hr.fit(F, rows, **told)
    assert hr.fit(F, d.set_axis(panel), correlation=hr.AR1(groups="t // 40")).cautions == ()


def test_prewhitening_needs_rows_that_are_one_step_apart(d):
    with refused("Too few rows are one step apart to prewhiten"):
        hr.fit(F, d, vcov=hr.HAC(1, time="t * t", prewhite=True))


def test_scores_with_a_unit_root_cannot_be_prewhitened(d):
    # The only rows that are one step apart are pairs of equal ones.
    twice = d.assign(y=np.repeat(d.y.to_numpy()[::2], 2), t=d.t + d.t // 2)
    with refused("unit root"):
        hr.fit("y ~ 1", twice, vcov=hr.HAC(1, time="t", prewhite=True))
