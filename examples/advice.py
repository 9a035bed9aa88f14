"""What happens to a user who follows each piece of hetreg's statistical advice.

    python examples/advice.py [replicates] [word]

With the default of 400 it prints the table of docs/advice.md, in some twenty minutes. A word
keeps only the situations whose names contain it.
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from tabulate import tabulate

import hetreg as hr

# Designs. Each draws new regressors and errors, and the true coefficient of x is 0.


def autoregression(rng, rho, shape):
    """Of variance 1, along the last axis. With rho = 1 it is a random walk."""
    shocks = rng.normal(size=shape)
    if rho < 1:
        shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def by_unit_and_year(x, y):
    unit, year = np.indices(y.shape).reshape(2, -1)
    x = np.broadcast_to(x, y.shape).astype(float)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "unit": unit, "year": year})


def series(rng, length, rho, noise=0, uneven=False):
    """Added noise makes AR(1) the wrong model. Uneven errors spread with |x|."""
    x, y = autoregression(rng, rho, (2, length)) + noise * rng.normal(size=(2, length))
    if uneven:
        y *= np.sqrt(0.3 + x**2)
    return pd.DataFrame({"x": x, "y": y, "year": np.arange(length)})


def two_spells(rng, rho):
    """Two series of 50 periods, far apart."""
    d = pd.concat([series(rng, 50, rho), series(rng, 50, rho)], ignore_index=True)
    d.loc[50:, "year"] += 2_000
    return d


def panel(rng, units, years, rho=0, shared_rho=None):
    """Each unit has its own AR(rho), and may also feel, to its own degree, a shared AR."""
    x_and_y = autoregression(rng, rho, (2, units, years))
    if shared_rho is not None:
        x_and_y += rng.normal(size=(units, 1)) * autoregression(rng, shared_rho, (2, 1, years))
    return by_unit_and_year(*x_and_y)


def crossed(rng, unit_sd, year_sd):
    """15 units and 5 years, with a random effect for each in x and y, and two controls."""
    of_units = unit_sd * rng.normal(size=(2, 15, 1))
    of_years = year_sd * rng.normal(size=(2, 1, 5))
    d = by_unit_and_year(*of_units + of_years + rng.normal(size=(2, 15, 5)))
    return d.assign(a=rng.normal(size=75), b=rng.normal(size=75))


def treated_units(rng, units, treated, sd=1, years=10):
    """A random effect for each unit. The errors of the treated are sd times as large."""
    x = np.arange(units)[:, None] < treated
    errors = rng.normal(size=(units, 1)) + rng.normal(size=(units, years))
    return by_unit_and_year(x, np.where(x, sd, 1) * errors)


def treated_years(rng):
    """3 years of 20, with a random effect for each year."""
    return by_unit_and_year(np.arange(20) < 3, rng.normal(size=20) + rng.normal(size=(40, 20)))


def treated_rows(rng, treated, sd):
    x = 1.0 * (np.arange(40) < treated)
    return pd.DataFrame({"x": x, "y": np.where(x, sd, 1) * rng.normal(size=40)})


def trial(rng, units, rho=0, slope_sd=0):
    """Five visits, where x is time in the treated half. Units may have slopes of their own."""
    years = np.arange(5)
    slopes = slope_sd * rng.normal(size=(units, 1))
    y = autoregression(rng, rho, (units, 5)) + slopes * years
    return by_unit_and_year(np.outer(np.arange(units) % 2, years), y).eval("arm = unit % 2")


def unequal_groups(rng, log_sd):
    """20 groups of 4, whose standard deviations are lognormal."""
    x, errors = rng.normal(size=(2, 20, 4))
    return by_unit_and_year(x, rng.lognormal(sigma=log_sd, size=(20, 1)) * errors)


def spread_with_x(rng, units, years, sd):
    x, errors = rng.normal(size=(2, units, years))
    return by_unit_and_year(x, sd(x) * errors)


def rising(x):
    return np.exp(x / 2)


def bowl(x):
    return 0.5 + x**2


def spread_with_time(rng, growth):
    x, errors = rng.normal(size=(2, 30, 6))
    return by_unit_and_year(x, (1 + growth * np.arange(6)) * errors)


def skewed(rng, n):
    """Lognormal errors of mean 0, which spread with x. They do not spread with a."""
    x, a = rng.uniform(0, 2, (2, n))
    return pd.DataFrame({"x": x, "a": a, "y": (0.5 + x) * (rng.lognormal(size=n) - np.exp(0.5))})


def many_regressors(rng, sizes):
    """Five regressors and the errors, each with a random effect for each cluster."""
    unit = np.repeat(range(len(sizes)), sizes)
    values = rng.normal(size=(len(sizes), 6))[unit] + rng.normal(size=(len(unit), 6))
    return pd.DataFrame(values, columns=[*"abcdxy"]).assign(unit=unit)


@cache
def field(n, reach):
    points = np.random.default_rng(0).uniform(0, 100, (n, 2))
    return points, np.linalg.cholesky(np.exp(-cdist(points, points) / reach))


def places(rng, n, reach, noise=0):
    """On a square of side 100, cut into 9 regions. Noise is a nugget."""
    points, root = field(n, reach)
    x, y = rng.normal(size=(2, n)) @ root.T + noise * rng.normal(size=(2, n))
    east, north = points.T
    region = 3 * (east // 34) + north // 34
    return pd.DataFrame({"x": x, "y": y, "east": east, "north": north, "region": region})


# Analyses. Each takes a Fit, and gives the p-value of a true null.


def as_fitted(m):
    return m.pvalues["x"]


def under(vcov):
    return lambda m: m.with_vcov(vcov).pvalues["x"]


def refitted(formula=None, term="x", **changes):
    return lambda m: m.update(formula, **changes).pvalues[term]


def wild(**arguments):
    return lambda m: hr.wild_test(m, "x = 0", reps=399, seed=1, **arguments).p_value


def joint(terms, **arguments):
    return lambda m: m.wald_test([*terms], **arguments).p_value


def jackknife(way):
    return hr.Cluster(way, "CR3", df="satterthwaite")


def widest_of_each_way(m):
    return max(m.with_vcov(jackknife(way)).pvalues["x"] for way in ("unit", "year"))


def corrected(vcov):
    return under(hr.SmallSample(vcov))


def conley(cutoff):
    return hr.Conley(cutoff, coords=["east", "north"])


def fitting(formula="y ~ x", **arguments):
    return partial(hr.fit, formula, **arguments)


class Situation(NamedTuple):
    fit: Callable
    """From a table to the fit that draws the advice."""
    designs: dict[str, Callable]
    advice: dict[str, Callable]
    """A name in brackets is a tempting course that hetreg does not advise."""
    before: Callable = as_fitted
    only_with: str | None = None
    """The code of a caution that only some samples get. The others are drawn again."""


PANEL = "y ~ x | unit + year"
BY_UNIT = hr.Cluster("unit")
TWO_WAY = hr.Cluster(["unit", "year"])
CR2 = hr.Cluster("unit", "CR2")
HC3_SATT = hr.HC("HC3", df="satterthwaite")
DK = hr.DriscollKraay("year")
EXCHANGEABLE = hr.Exchangeable("unit")
TOEPLITZ = hr.Toeplitz("year", "unit")
SPATIAL = hr.Spatial(["east", "north"])

SHORT_PANELS = {
    "30 × 8, own AR(0.8)": partial(panel, units=30, years=8, rho=0.8),
    "shared shocks": partial(panel, units=30, years=8, shared_rho=0.3),
}
LONG_SERIES = {
    "T = 100, AR(0.3)": partial(series, length=100, rho=0.3),
    "AR(0.9) and noise": partial(series, length=100, rho=0.9, noise=1),
}
MAPS = {
    "range 2": partial(places, n=200, reach=2),
    "range 20": partial(places, n=200, reach=20),
}
FEW_TREATED_ROWS = {
    "3 treated rows of 40": partial(treated_rows, treated=3, sd=1),
    "3 noisy ones": partial(treated_rows, treated=3, sd=3),
}
FEW_TREATED = {
    "3 treated of 30": partial(treated_units, units=30, treated=3),
    "3 noisy ones": partial(treated_units, units=30, treated=3, sd=3),
}

SITUATIONS = {
    # Low predicted coverage
    "HC1": Situation(fitting(vcov="HC1"), FEW_TREATED_ROWS, {"`SmallSample`": corrected("HC1")}),
    "CR1": Situation(fitting(vcov=BY_UNIT), FEW_TREATED, {"`SmallSample`": corrected(BY_UNIT)}),
    "HAC": Situation(
        fitting(vcov=hr.HAC()),
        {
            "T = 100, AR(0.7)": partial(series, length=100, rho=0.7),
            "AR(0.95) and noise": partial(series, length=100, rho=0.95, noise=1),
        },
        {"`SmallSample`": corrected(hr.HAC())},
    ),
    "EWC, long gaps": Situation(
        fitting(vcov=hr.EWC(time="year")),
        {"AR(0.3)": partial(two_spells, rho=0.3), "AR(0.8)": partial(two_spells, rho=0.8)},
        {"`SmallSample`": corrected(hr.EWC(time="year")), "(HAC)": under(hr.HAC())},
    ),
    "Driscoll–Kraay, 15 lags": Situation(
        fitting(PANEL, vcov=hr.DriscollKraay("year", 15)),
        {
            "20 × 40, shared AR(0.3)": partial(panel, units=20, years=40, shared_rho=0.3),
            "shared AR(0.9)": partial(panel, units=20, years=40, shared_rho=0.9),
        },
        {"`SmallSample`": corrected(hr.DriscollKraay("year", 15)), "(2 lags)": under(DK)},
    ),
    "Conley, cutoff 70": Situation(
        fitting(vcov=conley(70)),
        MAPS,
        {"`SmallSample`": corrected(conley(70)), "(Cutoff 8)": under(conley(8))},
    ),
    # Clusters
    "Bootstrap, few clusters": Situation(
        fitting(vcov=hr.WildBootstrap(reps=199, seed=1, cluster="unit")),
        FEW_TREATED,
        {"CR3, Satt.": under(jackknife("unit"))},
    ),
    "Two ways, few clusters": Situation(
        fitting(vcov=TWO_WAY),
        {
            "3 treated units of 40": partial(treated_units, units=40, treated=3, years=20),
            "3 treated years of 20": treated_years,
        },
        {
            "Widest CR3, Satt. of each way": widest_of_each_way,
            "(CR3, Satt. by unit)": under(jackknife("unit")),
        },
    ),
    "Two ways, repaired": Situation(
        fitting("y ~ a + b + x", vcov=TWO_WAY),
        {
            "15 × 5, unit effects": partial(crossed, unit_sd=1, year_sd=0),
            "both effects": partial(crossed, unit_sd=1, year_sd=1),
        },
        {
            "Widest CR3, Satt. of each way": widest_of_each_way,
            "(The coarsest way)": under(hr.Cluster("year")),
        },
        only_with="repaired-covariance",
    ),
    "Two ways, with dummies": Situation(
        fitting("y ~ x + factor(unit) + factor(year)", vcov=TWO_WAY),
        {
            "20 × 15, own AR(0.8)": partial(panel, units=20, years=15, rho=0.8),
            "shared shocks": partial(panel, units=20, years=15, shared_rho=0),
        },
        {"Absorb them": refitted(PANEL), "(By unit)": under(BY_UNIT)},
    ),
    "Two ways, persistent shocks": Situation(
        fitting(PANEL, vcov=TWO_WAY),
        {
            "20 × 40, shared AR(0.6)": partial(panel, units=20, years=40, shared_rho=0.6),
            "with own AR(0.9)": partial(panel, units=20, years=40, rho=0.9, shared_rho=0.6),
        },
        {"`SmallSample(DriscollKraay())`": corrected(DK)},
    ),
    "Many restrictions": Situation(
        fitting("y ~ a + b + c + d + x", vcov=BY_UNIT),
        {
            "5 on 12 equal clusters": partial(many_regressors, sizes=[10] * 12),
            "5 on 12 of 4 to 26": partial(many_regressors, sizes=range(4, 28, 2)),
        },
        {"CR2": joint("abcdx", vcov=CR2), "Test 3": joint("abx")},
        before=joint("abcdx"),
    ),
    "χ² on few df": Situation(
        fitting(vcov=BY_UNIT),
        {
            "3 treated of 6": partial(treated_units, units=6, treated=3),
            "2 noisy treated of 6": partial(treated_units, units=6, treated=2, sd=3),
        },
        {"F": joint("x")},
        before=joint("x", test="chi2"),
    ),
    "HC0 with effects": Situation(
        fitting(PANEL, vcov="HC0"),
        {
            "30 × 4, independent": partial(panel, units=30, years=4),
            "30 × 8, own AR(0.8)": partial(panel, units=30, years=8, rho=0.8),
        },
        {"By unit": under(BY_UNIT), "HC1": under("HC1")},
    ),
    # Series and panels
    "One cluster, a series": Situation(
        fitting(),
        LONG_SERIES,
        {"EWC": under(hr.EWC()), "(HC3)": under("HC3")},
        before=lambda m: np.nan,
    ),
    "Driscoll–Kraay, few periods": Situation(
        fitting(PANEL, vcov=DK),
        SHORT_PANELS | {"shared AR(0.8)": partial(panel, units=30, years=8, shared_rho=0.8)},
        {"Two ways": under(TWO_WAY), "`SmallSample`": corrected(DK), "(By unit)": under(BY_UNIT)},
    ),
    "A panel as one series": Situation(
        fitting(PANEL, vcov=hr.HAC()),
        SHORT_PANELS,
        {
            "By unit": under(BY_UNIT),
            "Driscoll–Kraay": under(DK),
            "(`HAC(groups=)`)": under(hr.HAC(time="year", groups="unit")),
        },
    ),
    "EWC, few periods": Situation(
        fitting(vcov=hr.EWC()),
        {
            "T = 9, AR(0.6)": partial(series, length=9, rho=0.6),
            "uneven": partial(series, length=9, rho=0.6, uneven=True),
        },
        {
            "`SmallSample`": corrected(hr.EWC()),
            "(`AR1()`)": refitted(correlation=hr.AR1(), vcov="classical"),
        },
    ),
    "Prewhitened HAC, 50 lags": Situation(
        fitting(vcov=hr.HAC(50, prewhite=True)),
        LONG_SERIES,
        {"`SmallSample(HAC())`": corrected(hr.HAC()), "(3 lags)": under(hr.HAC(3, prewhite=True))},
    ),
    "Near a unit root": Situation(
        fitting(vcov=hr.HAC()),
        {
            "T = 100, random walks": partial(series, length=100, rho=1),
            "with noise": partial(series, length=100, rho=1, noise=1),
        },
        {
            "`diff()`": refitted("diff(y) ~ diff(x)", "diff(x)"),
            "`AR1()`": refitted(correlation=hr.AR1(), vcov="classical"),
            "(A trend)": refitted("y ~ year + x"),
        },
    ),
    # Error models
    "`Spatial`, a long range": Situation(
        fitting(correlation=SPATIAL),
        {
            "50 places, range 200": partial(places, n=50, reach=200),
            "with noise": partial(places, n=50, reach=200, noise=0.3),
        },
        {"Add the coordinates": refitted("y ~ east + north + x")},
    ),
    "`Exchangeable`, few groups": Situation(
        fitting(correlation=EXCHANGEABLE),
        {
            "3 treated of 6": partial(treated_units, units=6, treated=3),
            "2 noisy treated of 7": partial(treated_units, units=7, treated=2, sd=3),
        },
        {"CR2": under(CR2), "Kenward–Roger": under("kenward-roger")},
    ),
    "`Unstructured`, few groups": Situation(
        fitting("y ~ arm + year + x", correlation=hr.Unstructured("year", "unit")),
        {
            "14 × 5, AR(0.6)": partial(trial, units=14, rho=0.6),
            "own slopes": partial(trial, units=14, slope_sd=0.5),
        },
        {
            "`Toeplitz`, CR2": refitted(correlation=TOEPLITZ, vcov=CR2),
            "`Exchangeable`, CR2": refitted(correlation=EXCHANGEABLE, vcov=CR2),
            "(Kenward–Roger)": under("kenward-roger"),
            "(`Exchangeable` alone)": refitted(correlation=EXCHANGEABLE),
        },
    ),
    "A noisy correlation": Situation(
        fitting("y ~ arm + year + x", correlation=TOEPLITZ),
        {
            "`Toeplitz`, 10 × 5, AR(0.6)": partial(trial, units=10, rho=0.6),
            "own slopes": partial(trial, units=10, slope_sd=0.5),
        },
        {"Kenward–Roger": under("kenward-roger"), "(Satt.)": under("satterthwaite")},
    ),
    "HC3 after `Exchangeable`": Situation(
        fitting(correlation=EXCHANGEABLE, vcov="HC3"),
        {
            "3 treated of 20": partial(treated_units, units=20, treated=3),
            "40 × 5, own slopes": partial(trial, units=40, slope_sd=0.5),
        },
        {"CR2": under(CR2), "(CR1)": under(BY_UNIT)},
    ),
    "HC3 after `AR1`": Situation(
        fitting(correlation=hr.AR1(), vcov="HC3"),
        LONG_SERIES,
        {
            "EWC": under(hr.EWC()),
            "`SmallSample(HAC())`": under(hr.SmallSample(hr.HAC())),
            "(HAC)": under(hr.HAC()),
        },
    ),
    "HC3 after `Spatial`": Situation(
        fitting(correlation=SPATIAL, vcov="HC3"),
        {
            "range 15": partial(places, n=100, reach=15),
            "with noise": partial(places, n=100, reach=15, noise=0.7),
        },
        {
            "CR2 by region": under(hr.Cluster("region", "CR2")),
            "`SmallSample(Conley())`": corrected(conley(25)),
        },
    ),
    "Noisy weights": Situation(
        fitting(variance=hr.GroupVariance("unit")),
        {
            "20 × 4, equal variances": partial(unequal_groups, log_sd=0),
            "unequal": partial(unequal_groups, log_sd=1),
        },
        {
            "OLS, HC3": refitted(variance=None, vcov="HC3"),
            "Merge into 5 groups": refitted(variance=hr.GroupVariance("unit // 4")),
        },
    ),
    "Variance model, small levels": Situation(
        fitting("y ~ x | unit", variance="~ x"),
        {
            "60 × 3, right model": partial(spread_with_x, units=60, years=3, sd=np.exp),
            "wrong model": partial(spread_with_x, units=60, years=3, sd=np.abs),
        },
        {"REML": refitted(method="reml")},
    ),
    "A noisy variance model": Situation(
        fitting(variance="~ x", method="reml"),
        {
            "20 rows, sd exp(x/2)": partial(spread_with_x, units=20, years=1, sd=rising),
            "wrong model": partial(spread_with_x, units=20, years=1, sd=bowl),
        },
        {"Kenward–Roger": under("kenward-roger"), '`SmallSample("HC3")`': corrected("HC3")},
    ),
    "Variance model, wrong": Situation(
        fitting(variance="~ x"),
        {
            "200 rows, sd 0.5 + x²": partial(spread_with_x, units=200, years=1, sd=bowl),
            "30 rows": partial(spread_with_x, units=30, years=1, sd=bowl),
        },
        {'`SmallSample("HC3")`': corrected("HC3")},
    ),
    "A loss on skewed errors": Situation(
        fitting(loss="huber", vcov="HC3"),
        {"300 rows": partial(skewed, n=300), "50 rows": partial(skewed, n=50)},
        {"OLS, HC3": refitted(loss=None)},
    ),
    "Flat loss": Situation(
        fitting(loss="huber", vcov="HC3"),
        {
            "2 treated rows of 40, sd 3": partial(treated_rows, treated=2, sd=3),
            "sd 10": partial(treated_rows, treated=2, sd=10),
        },
        {
            "OLS, HC3, Satt.": refitted(loss=None, vcov=HC3_SATT),
            "(Wild bootstrap)": under(hr.WildBootstrap(reps=49, seed=1)),
        },
        only_with="flat-loss",
    ),
    "Resamples lose rank": Situation(
        fitting(vcov=hr.PairsBootstrap(reps=199, seed=1)),
        FEW_TREATED_ROWS,
        {
            "Wild bootstrap": under(hr.WildBootstrap(reps=199, seed=1)),
            "HC3, Satt.": under(HC3_SATT),
        },
    ),
    # Tests
    "`wild_test`, few signs": Situation(
        fitting(vcov=BY_UNIT),
        {
            "2 treated of 5": partial(treated_units, units=5, treated=2),
            "2 noisy treated of 5": partial(treated_units, units=5, treated=2, sd=3),
        },
        {"CR3, Satt.": under(jackknife("unit")), "(Webb)": wild(distribution="webb")},
        before=wild(),
    ),
    "`wild_test`, few treated": Situation(
        fitting(vcov=BY_UNIT), FEW_TREATED, {"CR3, Satt.": under(jackknife("unit"))}, before=wild()
    ),
    "`wild_test` after HAC": Situation(
        fitting(vcov=hr.HAC(time="year")),
        LONG_SERIES,
        {"10 stretches": wild(cluster="year // 10"), "(50 stretches)": wild(cluster="year // 2")},
        before=wild(),
    ),
    "`wild_test` after Driscoll–Kraay": Situation(
        fitting("y ~ x | unit", vcov=DK),
        {
            "20 × 40, own AR(0.6)": partial(panel, units=20, years=40, rho=0.6),
            "shared AR(0.7)": partial(panel, units=20, years=40, shared_rho=0.7),
        },
        {"10 stretches": wild(cluster="year // 4"), "(By unit)": wild(cluster="unit")},
        before=wild(),
    ),
    "`wild_test` after Conley": Situation(
        fitting(vcov=conley(25)),
        MAPS,
        {"9 regions": wild(cluster="region"), "`wald_test`": as_fitted},
        before=wild(),
    ),
    "`wild_test` on one of two ways": Situation(
        fitting(PANEL, vcov=TWO_WAY),
        SHORT_PANELS,
        {"`wald_test`": as_fitted},
        before=wild(cluster="unit"),
    ),
    "`lr_test`, many coefficients": Situation(
        fitting("y ~ a + b + c + d + x"),
        {
            "20 rows": partial(many_regressors, sizes=[1] * 20),
            "10 rows": partial(many_regressors, sizes=[1] * 10),
        },
        {"`anova`": lambda m: hr.anova(m.update("y ~ a"), m).p_value},
        before=lambda m: hr.lr_test(m.update("y ~ a"), m).p_value,
    ),
    "`goldfeld_quandt` on skewed errors": Situation(
        fitting("y ~ a"),
        {"300 rows": partial(skewed, n=300), "50 rows": partial(skewed, n=50)},
        {"`breusch_pagan`": lambda m: hr.breusch_pagan(m, "~ a").p_value},
        before=lambda m: hr.goldfeld_quandt(m, "a").p_value,
    ),
    "`breusch_godfrey` on a panel": Situation(
        fitting("y ~ x | unit"),
        {
            "30 × 6": partial(spread_with_time, growth=0),
            "sd rising from 1 to 3": partial(spread_with_time, growth=0.4),
        },
        {"`wooldridge_test`": lambda m: hr.wooldridge_test(m, "unit", "year").p_value},
        before=lambda m: hr.breusch_godfrey(m).p_value,
    ),
}


def draw_fit(situation, design, rng):
    while True:
        m = situation.fit(design(rng))
        if situation.only_with is None or situation.only_with in (c.code for c in m.cautions):
            return m


def p_value(analysis, m):
    try:
        return analysis(m)
    except hr.HetregError:
        return np.nan


def coverage(situation, design, reps):
    """The share of samples that keep the true null at 5%, before and after each piece of advice.

    An error or a standard error of NaN gives no test, and that sample is left out.
    """
    rng = np.random.default_rng(1)
    analyses = {"before": situation.before} | situation.advice

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hr.HetregWarning)
        p_values = pd.DataFrame(
            {name: p_value(analysis, m) for name, analysis in analyses.items()}
            for m in (draw_fit(situation, design, rng) for _ in range(reps))
        )
    return (p_values > 0.05).where(p_values.notna()).mean().astype(float)


def percentages(shares):
    return " / ".join("–" if np.isnan(share) else f"{100 * share:.0f}" for share in shares)


def table_rows(name, reps):
    """A row for each piece of advice, with a figure for each design in its last two cells."""
    situation = SITUATIONS[name]
    shares = pd.DataFrame(
        coverage(situation, design, reps) for design in situation.designs.values()
    )

    heading = f"{name}: {' / '.join(situation.designs)}"
    rows = []
    for advice in situation.advice:
        rows.append([heading, advice, percentages(shares["before"]), percentages(shares[advice])])
        heading = ""
    return rows


if __name__ == "__main__":
    reps = int(sys.argv[1]) if sys.argv[1:] else 400
    word = sys.argv[2] if sys.argv[2:] else ""
    rows = [row for name in SITUATIONS if word in name for row in table_rows(name, reps)]
    print(
        tabulate(rows, ["Situation", "Advice", "Before", "After"], "github", disable_numparse=True)
    )
