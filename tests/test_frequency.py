"""Frequency weights against their oracle: the table with each row repeated."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import F, close, movers, refused, repeated, same, sample, seeds, warned

import hetreg as hr
from hetreg.formula import counted

N = hr.Frequency("n")
STATISTICS = [
    "df_resid",
    "scale",
    "ssr",
    "ess",
    "rsquared_adj",
    "rsquared_loo",
    "llf",
    "aic",
    "bic",
]


@pytest.fixture
def d():
    """Counts of 0 to 5, which are larger where x is."""
    d = sample(90)
    return d.assign(n=d.t % 3 + 3 * (d.x > 40))


def both(formula, d, **arguments):
    return hr.fit(formula, d, weights=N, **arguments), hr.fit(formula, repeated(d), **arguments)


def one_copy(by_row):
    return by_row[~by_row.index.duplicated()]


def agree(actual, expected, rtol=1e-7):
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    np.testing.assert_allclose(actual, expected, rtol, atol=1e-9)


@pytest.mark.parametrize("formula", [F, "y ~ 0 + x + g + offset(z)", "y ~ x + z | g + firm"])
@pytest.mark.parametrize("scale", [None, 40])
def test_the_statistics_and_the_rows_are_those_of_the_repeated_table(d, formula, scale):
    m, right = both(formula, d, scale=scale)
    same(m, right)
    close([getattr(m, name) for name in STATISTICS], [getattr(right, name) for name in STATISTICS])
    for kind in ("unbiased", "moments", "standardized"):
        close(m.sigma2(kind), right.sigma2(kind))
    for name, effects in right.fixed_effects.items():
        agree(m.fixed_effects[name], effects)

    assert m.resid.index.equals(d.index[d.n > 0])
    agree(m.scores, one_copy(right.scores))
    agree(m.augment().iloc[:, -6:], one_copy(right.augment().iloc[:, -6:]))
    for kind in ("whitened", "loo", "studentized"):
        agree(m.residuals(kind), one_copy(right.residuals(kind)))


def test_the_summary_differs_only_in_naming_the_counts(d):
    m, right = both(F, d)
    extra = [line for line in str(m.summary()).splitlines() if line not in str(right.summary())]
    assert extra == [
        "OLS (frequency weights): y ~ x + z",
        f"n = {d.n.sum()} ({(d.n == 0).sum()} rows of weight zero dropped), "
        f"residual df = {d.n.sum() - 3}",
        f"Weights: n (frequency counts of {(d.n > 0).sum()} rows)",
    ]
    assert "frequency counts" in str(m.wald_test("x")) and "frequency" in repr(m)


@pytest.mark.parametrize(
    "term",
    [
        "scale(x)",
        "scale(x, FALSE)",
        "scale(x, 3)",
        "center(x)",
        "standardize(x)",
        "poly(x, 3)",
        "poly(scale(x), 2)",
        "bs(z, df=6)",
        "ns(x, df=4)",
        "I((x - mean(x)) / sd(x))",
        "I(x > median(x))",
        "I(x / sum(x) + min(z) * max(z))",
    ],
)
@pytest.mark.filterwarnings("ignore:bs")
def test_a_transform_learns_from_the_repeated_rows(d, term):
    m, right = both(f"I(scale(y) + 1) ~ {term}", d)
    same(m, right)
    new = {"x": [3.0, 50.0], "z": [0.1, 1.0]}
    close(pickle.loads(pickle.dumps(m)).predict(new), right.predict(new))


@pytest.mark.parametrize("seed", seeds(5))
def test_counted_quantiles_are_those_of_the_repeated_values(seed):
    rng = np.random.default_rng(seed)
    x, counts = rng.integers(0, 9, 12) / 3, rng.integers(1, 5, 12)
    probabilities = np.linspace(0, 1, 17)
    right = np.quantile(np.repeat(x, counts), probabilities)
    close(counted.quantiles(x, counts.astype(float), probabilities), right, atol=1e-14)


@pytest.mark.parametrize(
    "arguments",
    [
        {"formula": "y ~ I(x - x.mean())"},
        {"formula": "y ~ x.rank()"},
        {"formula": "y ~ cr(x, df=4)"},
        {"formula": "y ~ lag(x, time=t)"},
        {"subset": "x > median(x)"},
        {"subset": "x.rank() > 9"},
        {"vcov": hr.Cluster("x.rank() // 9")},
        {"variance": "~ x"},
        {"correlation": hr.Exchangeable("firm")},
        {"loss": "huber"},
        {"vcov": "wild"},
        {"vcov": hr.SmallSample(hr.HAC())},
    ],
    ids=str,
)
def test_what_would_ignore_the_counts_is_refused(d, arguments):
    with refused(r"Frequency.*df\.index\.repeat"):
        hr.fit(**{"formula": F} | arguments, data=d, weights=N)


@pytest.mark.parametrize(
    "counts, match",
    [
        ("n + (t == 7) / 2", "not whole numbers on row 7.*Sampling"),
        ("n - 9 * (t == 4)", "negative on row 4.*counts of rows"),
        ("1e15 * n", "too many to count"),
        ("0 * n", "all zero"),
        ("g", "must be numbers"),
    ],
)
def test_counts_that_are_not(d, counts, match):
    with refused(match):
        hr.fit(F, d, weights=hr.Frequency(counts))


def test_counts_may_be_worked_out_or_come_from_outside(d):
    right = hr.fit(F, repeated(d))
    shuffled = d.n.sample(frac=1, random_state=0)
    for counts in ("n / 49 * 49", shuffled, d.n.to_numpy(np.uint8), d.n.astype("Int64")):
        same(hr.fit(F, d, weights=hr.Frequency(counts)), right)


def test_later_edits_to_the_counts_do_not_reach_an_update(d):
    counts = d.n.to_numpy(float, copy=True)
    m = hr.fit(F, d, weights=hr.Frequency(counts))
    counts[:] = 1
    same(m.update(), hr.fit(F, repeated(d)))


def test_the_count_and_not_the_rows_must_exceed_the_columns():
    d = pd.DataFrame({"x": [0, 1, 1], "y": [1.0, 2.0, 4.0], "n": [3, 2, 5]})
    with warned("collinear"):
        m, right = both("y ~ x + I(2 * x)", d)
    agree(m.bse, right.bse)


def test_a_row_with_copies_does_not_have_leverage_one(d):
    d.loc[[1, 2], "n"] = [1, 2]
    formula = "y ~ x + I(t == 1) + I(t == 2)"
    with warned("Leverage is 1 on row 1:"):
        m, right = both(formula, d, vcov="HC2")
    agree(m.bse, right.bse)
    assert m.bse.isna().tolist() == [False, False, True, False]


def test_huge_counts_cost_nothing_and_lose_no_digits(d):
    small = hr.fit("y ~ x | g", d, weights=N, vcov="HC0")
    tracemalloc.start()
    census = small.update(weights=hr.Frequency("1e12 * n"))
    str(census.summary(hr.SmallSample("HC3")))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < 5e6 and census.nobs == 10**12 * int(d.n.sum())
    close(census.bse * 1e6, small.bse)
    close(census.with_vcov("HC3").bse * 1e6, small.bse)


VCOVS = [
    "classical",
    "HC1",
    "HC4",
    "HC5",
    hr.HC("HC3", "satterthwaite"),
    hr.SmallSample("HC1"),
    hr.Cluster("worker"),
    hr.Cluster("firm", "CR2"),
    hr.SmallSample(hr.Cluster("firm")),
    hr.Cluster(["worker", "year"]),
    hr.PairsBootstrap(9, seed=1, cluster="worker", inference="studentized"),
    hr.WildBootstrap(49, seed=1, cluster="worker", inference="bca"),
]


def outcome(d, formula, vcov, **arguments):
    """The numbers and the codes of the cautions, or None if the fit is refused."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hr.HetregWarning)
            m = hr.fit(formula, d, vcov=vcov, **arguments)
            numbers = [m.nobs, m.df_resid, m.fvalue, m.f_pvalue, *m.predicted_coverage()]
            numbers += m.tidy().iloc[:, 1:].to_numpy().ravel().tolist()
            return numbers, {caution.code for caution in m.cautions}
    except hr.HetregError:
        return None


@pytest.mark.parametrize("seed", seeds(6))
def test_random_panels_with_singletons(seed):
    rng = np.random.default_rng(seed)
    d = movers(seed, workers=25)
    d["n"] = rng.choice([0, 1, 1, 1, 2, 9], len(d))

    for position in rng.permutation(len(VCOVS))[:4]:
        formula = "y ~ x + z" + rng.choice(["", " + g", " | worker", " | worker + year"])
        actual = outcome(d, formula, VCOVS[position], weights=N)
        expected = outcome(repeated(d), formula, VCOVS[position])
        assert (actual is None) == (expected is None)
        if expected is not None:
            agree(actual[0], expected[0], 1e-6)
            assert actual[1] == expected[1]
