"""The real coverage of 95% intervals and the size of joint tests, before and after correction.

    python examples/choosing.py [replicates]

With the default of 1,000 it prints the tables of docs/choosing.md, in about twenty minutes.
"""

import sys
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from tabulate import tabulate

import hetreg as hr

# Each design draws new regressors and errors, and the true coefficient of x is 0.


def fan(rng):
    x = rng.uniform(1, 10, 200)
    return hr.fit("y ~ x", {"x": x, "y": x**2 * rng.normal(size=200)})


def skewed(rng, **estimator):
    d = pd.DataFrame(rng.lognormal(size=(50, 4)), columns=[*"abcx"])
    d["y"] = (1 + d.sum(axis=1)) * rng.normal(size=50)
    return hr.fit("y ~ a + b + c + x", d, **estimator)


def treated_rows(rng):
    x = 1.0 * (np.arange(40) < 4)
    return hr.fit("y ~ x", {"x": x, "y": (1 + 2 * x) * rng.normal(size=40)})


def sampled(rng):
    # The weights are not precisions, so the whitened errors have very unequal variances.
    x, y = rng.normal(size=(2, 200))
    return hr.fit("y ~ x", {"x": x, "y": y}, weights=rng.lognormal(sigma=1.3, size=200))


def clusters(rng, sizes):
    unit = np.repeat(range(len(sizes)), sizes)
    x, y = rng.normal(size=(2, len(sizes)))[:, unit] + rng.normal(size=(2, len(unit)))
    return hr.fit("y ~ x", {"x": x, "y": y, "unit": unit})


def autoregression(rng, rho, shape):
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def series(rng, rho, length, **estimator):
    x, y = autoregression(rng, rho, (2, length))
    return hr.fit("y ~ x", {"x": x, "y": y}, **estimator)


def noisy_series(rng):
    x, y = autoregression(rng, 0.9, (2, 200))
    return hr.fit("y ~ x", {"x": x, "y": y + 1.5 * rng.normal(size=200)})


def two_way(x, y):
    unit, year = np.indices(y.shape).reshape(2, -1)
    return hr.fit(
        "y ~ x | unit + year", {"x": x.ravel(), "y": y.ravel(), "unit": unit, "year": year}
    )


def treated_units(rng, treated):
    x = np.outer(np.arange(40) < treated, np.arange(10) >= 5)
    return two_way(1.0 * x, autoregression(rng, 0.6, x.shape))


def panel(rng):
    return two_way(*autoregression(rng, 0.5, (2, 30, 10)))


def shared_shocks(rng, years, rho):
    # The units feel the shocks unequally, so the effects for the years do not remove them.
    shared = rng.normal(size=(30, 1)) * autoregression(rng, rho, (2, 1, years))
    return two_way(*shared + rng.normal(size=(2, 30, years)))


@cache
def field(reach):
    points = np.random.default_rng(0).uniform(0, 100, (300, 2))
    return points, np.linalg.cholesky(np.exp(-cdist(points, points) / reach))


def places(rng, reach):
    points, root = field(reach)
    x, y = rng.normal(size=(2, 300)) @ root.T
    return hr.fit("y ~ x", {"x": x, "y": y, "east": points[:, 0], "north": points[:, 1]})


BY_UNIT = hr.Cluster("unit")
ALONG_UNITS = hr.HAC(time="year", groups="unit")
BY_YEAR = hr.DriscollKraay("year")


def conley(cutoff):
    return hr.Conley(cutoff, coords=["east", "north"])


DESIGNS = {
    "200 rows, sd x²": (fan, {"HC1": "HC1"}),
    "50 rows, 4 lognormal regressors": (skewed, {"HC1": "HC1", "HC3": "HC3"}),
    "The same, by FGLS": (partial(skewed, variance="~ a + b + c + x"), {"HC3": "HC3"}),
    "4 noisy treated rows of 40": (treated_rows, {"HC1": "HC1", "HC3": "HC3"}),
    "200 rows, survey weights": (sampled, {"HC1": "HC1", "HC3": "HC3"}),
    "50 clusters of 10": (partial(clusters, sizes=[10] * 50), {"CR1": BY_UNIT}),
    "8 clusters of 4 to 100": (
        partial(clusters, sizes=[4, 6, 8, 12, 20, 30, 60, 100]),
        {"CR1": BY_UNIT, "CR3": hr.Cluster("unit", "CR3")},
    ),
    "3 treated units of 40": (partial(treated_units, treated=3), {"CR1": BY_UNIT}),
    "Independent, T = 300": (partial(series, rho=0, length=300), {"HAC": hr.HAC()}),
    "AR(0.7), T = 100": (partial(series, rho=0.7, length=100), {"HAC": hr.HAC(), "EWC": hr.EWC()}),
    "AR(0.9) and noise, T = 200": (noisy_series, {"HAC": hr.HAC(), "EWC": hr.EWC()}),
    "AR(0.99), T = 100": (partial(series, rho=0.99, length=100), {"EWC": hr.EWC()}),
    "The same, by `AR1()`": (
        partial(series, rho=0.99, length=100, correlation=hr.AR1()),
        {"EWC": hr.EWC()},
    ),
    "30 units × 10 years, AR(0.5)": (panel, {"CR1": BY_UNIT, "HAC": ALONG_UNITS}),
    "30 units × 100 years, shared shocks": (
        partial(shared_shocks, years=100, rho=0),
        {"CR1": BY_UNIT, "DK": BY_YEAR},
    ),
    "The same, 20 years, AR(0.5)": (partial(shared_shocks, years=20, rho=0.5), {"DK": BY_YEAR}),
    "The same, 8 years": (partial(shared_shocks, years=8, rho=0.5), {"DK": BY_YEAR}),
    "300 places, range 1": (partial(places, reach=1), {"Conley, 10": conley(10)}),
    "The same, range 20": (partial(places, reach=20), {"Conley, 25": conley(25)}),
}


def covers(m):
    return m.pvalues["x"] > 0.05


def outcomes(m, vcov):
    """For one sample under one covariance, a value for each column of the table."""
    plain, corrected = m.with_vcov(vcov), m.with_vcov(hr.SmallSample(vcov))
    length = np.ptp(corrected.conf_int().loc["x"]) / np.ptp(plain.conf_int().loc["x"])
    return {
        "Classical": covers(m),
        "Covers": covers(plain),
        "Predicted": plain.predicted_coverage()["x"],
        "Caution": any(caution.code == "low-coverage" for caution in plain.cautions),
        "Corrected": covers(corrected),
        "Length": length,
    }


def coverage(design, reps):
    """A row for each covariance: the means of `outcomes`, but the median of the length."""
    (draw, choices), rng = DESIGNS[design], np.random.default_rng(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hr.HetregWarning)
        samples = pd.DataFrame(
            {"vcov": name, **outcomes(m, vcov)}
            for m in (draw(rng) for _ in range(reps))
            for name, vcov in choices.items()
        ).groupby("vcov", sort=False)
    return samples.mean().assign(Length=samples["Length"].median())


# Each of these has several slopes, all of them 0.


def all_slopes(x, y, **columns):
    d = pd.DataFrame(x.T).add_prefix("x")
    return hr.fit(f"y ~ {' + '.join(d)}", d.assign(y=y, **columns))


def many_skewed(rng):
    return all_slopes(rng.lognormal(size=(4, 60)), rng.normal(size=60))


def few_clusters(rng):
    unit = np.repeat(range(15), 10)
    *x, y = rng.normal(size=(5, 15))[:, unit] + rng.normal(size=(5, 150))
    return all_slopes(np.array(x), y, unit=unit)


def small_arms(rng):
    unit = np.repeat(range(40), 5)
    arms = 1.0 * (unit // 5 == np.arange(3)[:, None])
    return all_slopes(arms, rng.normal(size=40)[unit] + rng.normal(size=200), unit=unit)


def many_series(rng):
    *x, y = autoregression(rng, 0.7, (4, 150))
    return all_slopes(np.array(x), y)


def many_shocks(rng):
    shared = rng.normal(size=(20, 1)) * autoregression(rng, 0.5, (4, 1, 40))
    *x, y = (shared + rng.normal(size=(4, 20, 40))).reshape(4, -1)
    return all_slopes(np.array(x), y, year=np.tile(range(40), 20))


JOINT_DESIGNS = {
    "4 lognormal regressors, 60 rows, HC1": (many_skewed, "HC1"),
    "4 regressors, 15 clusters, CR1": (few_clusters, BY_UNIT),
    "3 arms of 5 clusters among 40, CR1": (small_arms, BY_UNIT),
    "3 regressors, AR(0.7), T = 150, HAC": (many_series, hr.HAC()),
    "The same, EWC": (many_series, hr.EWC()),
    "3 regressors, 40 years of AR(0.5) shocks, DK": (many_shocks, BY_YEAR),
}


def size(design, reps):
    """How often the F test rejects at 5%, before and after, and how often it is then refused."""
    (draw, vcov), rng = JOINT_DESIGNS[design], np.random.default_rng(1)
    before, after = np.transpose(
        [
            [m.with_vcov(vcov).f_pvalue, m.with_vcov(hr.SmallSample(vcov)).f_pvalue]
            for m in (draw(rng) for _ in range(reps))
        ]
    )
    return np.mean(before < 0.05), np.mean(after < 0.05), np.mean(np.isnan(after))


def percentages(shares):
    return [f"{100 * share:.0f}" for share in shares]


if __name__ == "__main__":
    reps = int(sys.argv[1]) if sys.argv[1:] else 1_000

    rows = []
    for design in DESIGNS:
        found = coverage(design, reps)
        for i, (name, *shares, length) in enumerate(found.itertuples()):
            rows.append([design if i == 0 else "", name, *percentages(shares), f"{length:.2f}"])
    print(tabulate(rows, ["Design", "Covariance", *found], "github", disable_numparse=True))

    rows = [[design, *percentages(size(design, reps))] for design in JOINT_DESIGNS]
    print("\n" + tabulate(rows, ["Design", "Rejects", "Corrected", "No test"], "github"))
