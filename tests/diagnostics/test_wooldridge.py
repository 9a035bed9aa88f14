"""wooldridge_test against its two regressions written out, and its size and power."""

import numpy as np
import pandas as pd
import pytest
from helpers import F, close, dummies, refused, sample, seeds, textbook, warned
from scipy.signal import lfilter

import hetreg as hr


def panel(seed):
    d = sample(300, seed).eval("year = t // 20").sample(frac=0.8, random_state=seed)
    return d.assign(age=d.year + d.firm % 7, plant=np.random.default_rng(seed).choice(25, len(d)))


def by_hand(d, effects):
    values = pd.DataFrame(
        np.hstack([d[["y", "x", "z"]], *(dummies(d[name]) for name in effects)]),
        pd.MultiIndex.from_frame(d[["firm", "year"]]),
    )

    def back(frame):
        return frame.rename(lambda year: year + 1, level="year").reindex(frame.index)

    changes = (values - back(values)).dropna()
    e = pd.Series(textbook(changes.iloc[:, 1:].to_numpy(), changes[0].to_numpy())[1], changes.index)
    both = pd.DataFrame({"e": e, "before": back(e)}).dropna().reset_index()
    return hr.fit("e ~ 0 + before", both, vcov=hr.Cluster("firm")).wald_test("before = -0.5")


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize("effects", [[], ["firm"], ["firm", "year"], ["plant", "year", "age"]])
def test_against_the_two_regressions(effects, seed):
    d = panel(seed)
    formula = f"{F} | {' + '.join(effects)}" if effects else F
    m = hr.fit(formula, d)
    tests = hr.wooldridge_test(m, "firm", "year"), by_hand(d.loc[m.resid.index], effects)
    close(*([t.statistic, t.p_value, t.df_denom] for t in tests), 1e-8)


def test_the_fit_names_the_panel():
    d = panel(0)
    expected = by_hand(d, []).statistic
    for m, time in [
        (hr.fit(F, d, correlation=hr.AR1(0.3, "year", "firm")), None),
        (hr.fit(F, d, vcov=hr.HAC(time="year", groups="firm")), None),
        (hr.fit(F, d, vcov=hr.Cluster("firm"), weights="w"), "year"),
        (hr.fit(f"{F} | firm", d), "year"),
    ]:
        test = hr.wooldridge_test(m, time=time)
        close(test.statistic, expected)
        assert "Caution" not in str(test) and "within firm, by time 'year'" in str(test)
    with refused("Name the panel's units"):
        hr.wooldridge_test(hr.fit(f"{F} | firm + year", d))
    with warned("ignores the fit's clusters"):
        hr.wooldridge_test(hr.fit(F, d, vcov=hr.Cluster("firm // 2")), "firm", "year")


def test_too_little_to_test(d):
    m = hr.fit(F, d)
    with refused("three consecutive periods.*are none"):
        hr.wooldridge_test(m, "t // 2")
    with refused("is 1.*breusch_godfrey"):
        hr.wooldridge_test(m, "0 * t")
    with refused("repeats within a group"):
        hr.wooldridge_test(m, "firm", "t // 40")
    with refused("fitted perfectly"):
        hr.wooldridge_test(hr.fit(F, d.eval("y = x + firm")), "firm")


@pytest.mark.parametrize(
    ("rho", "reps", "low", "high"),
    [pytest.param(0, 300, 0.015, 0.1, marks=pytest.mark.slow), (0.5, 20, 0.8, 1)],
)
def test_size_and_power(rho, reps, low, high):
    rng = np.random.default_rng(0)
    firm = np.repeat(range(80), 6)

    rejected = []
    for _ in range(reps):
        y = lfilter([1], [1, -rho], rng.normal(size=(80, 6))) + 3 * rng.normal(size=(80, 1))
        m = hr.fit("y ~ x", {"y": y.ravel(), "x": rng.normal(size=480), "firm": firm})
        rejected.append(hr.wooldridge_test(m, "firm").p_value < 0.05)
    assert low <= np.mean(rejected) <= high


def test_a_variable_both_absorbed_and_clustered_on_is_taken_for_the_units():
    m = hr.fit("y ~ x | firm + plant", panel(0), vcov=hr.Cluster("firm"))
    assert "within firm" in hr.wooldridge_test(m, time="year").notes[0]


def test_a_lag_of_the_response_makes_the_test_invalid():
    m = hr.fit("y ~ lag(y, time=year, groups=firm) + x", panel(0))
    with warned("lag of the response"):
        hr.wooldridge_test(m, "firm", "year")
