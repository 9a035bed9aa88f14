"""Slopes that vary by level, at their edges. test_absorbed.py holds them equal to dummies."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import close, dummies, movers, refused, repeated, same, sample, seeds, warned

import hetreg as hr
from hetreg.linalg.absorb import projection, slope_rank
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.absorb.singletons import rows_fitted_exactly

TRENDS = "y ~ x + z | firm[year]"


@pytest.fixture
def d():
    return sample().eval("year = 2015 + t // 20")


def level_columns(codes, *variables):
    levels = dummies(codes)
    return np.hstack([levels, *(levels * (x - x.mean())[:, None] for x in variables)])


def test_the_effects_are_each_levels_own_line(d):
    m = hr.fit(TRENDS, d, weights="w")
    rest = d.y - d[["x", "z"]] @ m.params
    for firm, rows in d.groupby("firm"):
        slope, intercept = np.polyfit(rows.year, rest[rows.index], 1, w=np.sqrt(rows.w))
        close(m.fixed_effects["firm[year]"][firm], slope, 1e-7)
        close(m.fixed_effects["firm"][firm], intercept, 1e-7)


@pytest.mark.parametrize(
    "origin, unit", [(0, 1), (1.7e9, 1), (-1.7e12, 1), (0, 1e-200), (0, 1e200)]
)
def test_the_origin_and_the_units_of_the_variable_cost_no_digits(d, origin, unit):
    formula = "y ~ x + z | firm[time] + year"
    right = hr.fit(formula, d.assign(time=d.year - 2018), vcov="HC3")
    moved = d.assign(time=origin + unit * d.year)
    m = hr.fit(formula, moved, vcov="HC3")

    same(m, right, 1e-11)
    assert m.df_resid == 160 - 2 - 40 - (8 - 2)
    close(m.predict(moved), right.fittedvalues, 1e-10)


def test_a_level_in_which_the_variable_is_constant_has_only_an_intercept(d):
    d["dose"] = np.where(d.firm < 2, 0.3, d.year)
    d.loc[0, "dose"] = 0.1 + 0.2
    m = hr.fit("y ~ x | firm[dose]", d)
    assert m.df_resid == 160 - 1 - 38

    with warned(r"firm\[dose\] is NaN for 2 levels"):
        assert m.fixed_effects["firm[dose]"].isna().tolist() == [True] * 2 + [False] * 18
    with warned("new row 1 need a slope"):
        predicted = m.predict({"x": [1, 1, 1], "firm": [1, 1, 2], "dose": [0.3, 0.4, 0.4]})
    assert predicted.isna().tolist() == [False, True, False]


def test_a_variable_that_gives_no_level_a_slope(d):
    d["size"] = d.firm**2
    d["far"] = 1e9 + d.z
    with warned("No level of 'firm' has a slope on size"):
        same(hr.fit("y ~ x | firm[size]", d), hr.fit("y ~ x | firm", d))
    with warned("slope on z"):
        assert hr.fit("y ~ x | firm[far, z]", d).df_resid == 160 - 1 - 40


def test_rows_that_a_level_fits_exactly_are_dropped(d):
    extra = d.iloc[:10].assign(
        firm=[20, 21, 21, 22, 22, 22, 23, 23, 24, 24],
        year=[2015, 2015, 2016, 2015, 2015, 2016, 2015, 2015, 2015, 2016],
    )
    extra.index = range(160, 170)
    both = pd.concat([d, extra])
    m = hr.fit(TRENDS, both)
    assert m.resid.index[160:].tolist() == [163, 164, 166, 167]
    assert "6 rows fitted exactly by a level dropped" in str(m.summary())

    with warned("collinear"):
        full = hr.fit("y ~ x + z + factor(firm) * year", both)
    close([*m.params, *m.bse], [*full.params[["x", "z"]], *full.bse[["x", "z"]]], 1e-7)

    counts = both.assign(n=1 + both.index.isin([160, 161, 165]))
    same(hr.fit(TRENDS, counts, weights=hr.Frequency("n")), hr.fit(TRENDS, repeated(counts)))


def test_a_far_outlier_in_the_variable_is_not_fitted_exactly(d):
    d.loc[0, "year"] = 10**8
    assert hr.fit(TRENDS, d).nobs == 160


def test_nothing_is_left_of_two_periods(d):
    with refused("each is fitted exactly by a level of 'firm.year.'"):
        hr.fit(TRENDS, d[d.year < 2017])


@pytest.mark.parametrize("seed", seeds(12))
def test_the_rank_and_the_dropped_rows_on_sparse_designs(seed):
    rng = np.random.default_rng(seed)
    n = 60
    codes = [pd.factorize(rng.integers(size, size=n))[0] for size in rng.integers(2, 20, 3)]
    times = rng.integers(2019, 2023, (2, n)).astype(float)
    slopes = [tuple(times[:n_slopes]) for n_slopes in (rng.integers(1, 3), *rng.integers(0, 2, 2))]
    codes[2] = pd.factorize(times[0])[0] if seed % 2 else codes[2]

    effects = Effects(tuple(codes), tuple(slopes))
    columns = [level_columns(levels, *x) for levels, x in zip(codes, slopes, strict=True)]
    assert effects.rank == np.linalg.matrix_rank(np.hstack(columns))

    is_kept = np.ones(n, dtype=bool)
    for _ in range(n):
        kept = [part[is_kept] for part in columns]
        leverages = [(part * np.linalg.pinv(part, 1e-10).T).sum(axis=1) for part in kept]
        is_kept[is_kept] = np.max(leverages, axis=0) < 1 - 1e-8
        if is_kept.sum() in (0, len(kept[0])):
            break
    assert (rows_fitted_exactly(effects) == ~is_kept).all()


@pytest.mark.parametrize("effects", ["worker[year] + firm + year", "worker + firm[year] + year"])
def test_past_the_limit_the_rank_is_an_upper_bound(monkeypatch, effects):
    d = movers(1, workers=200)
    right = hr.fit(f"y ~ x + z | {effects}", d)
    monkeypatch.setattr(slope_rank, "MAX_REDUCED_LEVELS", 6)
    m = hr.fit(f"y ~ x + z | {effects}", d)

    close(m.params, right.params, 1e-7)
    assert right.df_resid - 6 <= m.df_resid <= right.df_resid
    assert "inexact-rank" in {caution.code for caution in m.cautions}


def test_leverage_in_stretches(monkeypatch, d):
    right = hr.fit("y ~ x + factor(firm) * t + g * z", d.eval("t = t % 7"), weights="w").leverage
    monkeypatch.setattr(projection, "_MAX_PRODUCT_CELLS", 50)
    close(hr.fit("y ~ x | firm[t] + g[z]", d.eval("t = t % 7"), weights="w").leverage, right)


@pytest.mark.parametrize("vcov", ["HC1", hr.Cluster("firm"), hr.Cluster("t % 7", "CR0")], ids=str)
@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
def test_the_correction_is_that_of_the_dummies(d, vcov):
    m, full = (
        hr.fit(formula, d, weights="w", vcov=hr.SmallSample(vcov))
        for formula in ("y ~ x | firm[year] + g[z]", "y ~ x + factor(firm) * year + g * z")
    )
    close(m.tidy().iloc[0, 1:], full.tidy().set_index("term").loc["x"], 1e-7)


def test_the_restricted_likelihood_is_that_of_the_dummies(d):
    m, full = (
        hr.fit(formula, d, variance="~ x", method="reml")
        for formula in ("y ~ x | firm[year] + g[z]", "y ~ x + factor(firm) * year + g * z")
    )
    close(m.llf, full.llf, 1e-7)


def test_trends_beside_periods_overlap_but_predict(d):
    m = hr.fit("y ~ x | firm[year] + year", d.drop(index=45))
    with warned("trends and periods"):
        effects = m.fixed_effects

    row = d.loc[45]
    by_hand = m.params["x"] * row.x + effects["year"][row.year]
    by_hand += effects["firm"][row.firm] + effects["firm[year]"][row.firm] * row.year
    with warned("collinear"):
        full = hr.fit("y ~ x + factor(firm) * year + factor(year)", d.drop(index=45))
    for fit in (m, full, pickle.loads(pickle.dumps(m))):
        close(fit.predict(d.loc[[45]]), by_hand, 1e-7)


def test_spellings_and_updates(d):
    right = hr.fit("y ~ x | firm[year, z]", d)
    for effects in ("firm + firm[year] + firm[z]", "factor(firm)[z, year, z]"):
        same(hr.fit(f"y ~ x | {effects}", d), right)
    same(hr.fit("y ~ x | firm", d).update(". ~ . | . + firm[year, z]"), right)
    same(hr.fit("y ~ x | firm[year, z] + g", d).update(". ~ . | . - g"), right)
    same(right.update(". ~ . | . - firm[year, z] + g"), hr.fit("y ~ x | g", d))
    assert list(right.fixed_effects) == ["firm", "firm[year]", "firm[z]"]


def test_a_missing_variable_drops_the_row(d):
    d.loc[3, "year"] = np.nan
    same(hr.fit(TRENDS, d), hr.fit(TRENDS, d.dropna()))


def test_tests_and_tables_of_the_slopes(d):
    small, large = hr.fit("y ~ x + z | firm", d), hr.fit(TRENDS, d)
    formulas = ("y ~ x + z + factor(firm)", "y ~ x + z + factor(firm) * year")
    by_dummies = [hr.fit(formula, d) for formula in formulas]
    for test in (hr.anova, hr.lr_test):
        close(test(small, large).p_value, test(*by_dummies).p_value, 1e-7)
    with refused("not nested"):
        hr.anova(hr.fit("y ~ x | g[year]", d), hr.fit("y ~ x | g + firm", d))
    with refused(r"factor\(firm\) \* year"):
        hr.marginal_slopes(large, "x", at={"year": [2016]})
    with refused("varying slopes"):
        hr.wooldridge_test(large, "firm", "year")

    lines = [" ".join(line.split()) for line in str(hr.compare([small, large])).splitlines()]
    assert "firm fixed effects Yes Yes" in lines
    assert "Slopes on year by firm No Yes" in lines


def test_many_units_form_no_dummies():
    d = sample(40_000).eval("firm = t // 8").eval("year = 2015 + t % 8")
    tracemalloc.start()
    m = hr.fit("y ~ x | firm[year] + year", d, vcov="HC3")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6 and m.df_resid == 40_000 - 1 - 10_000 - 6
