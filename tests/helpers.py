"""Data, lists of estimators and covariances, and dense textbook formulas for the tests."""

import csv
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import hetreg as hr

ROOT = Path(__file__).parent.parent
F = "y ~ x + z"

ESTIMATORS = {
    "ols": {},
    "wls": {"weights": "w"},
    "diagonal": {"omega": "x"},
    "fgls": {"variance": "~ x"},
    "iterated": {"variance": hr.GroupVariance("g"), "method": "iterated"},
    "ml": {"variance": hr.PowerVariance("x"), "method": "ml", "weights": "w"},
    "ar1": {"correlation": hr.AR1(time="t")},
    "arma": {"correlation": hr.ARMA(1, 1, time="t"), "method": "ml"},
    "exchangeable": {"correlation": hr.Exchangeable("firm", rho=0.2), "variance": "~ x"},
    "spatial": {"correlation": hr.Spatial(["t"])},
    "unstructured": {"correlation": hr.Unstructured("t % 4", "t // 4")},
    "huber": {"loss": "huber"},
    "bisquare": {"loss": "bisquare", "weights": "w"},
}
COUNTS = "1 + t % 4"
WEIGHT_KINDS = {
    "frequency": {"weights": hr.Frequency(COUNTS)},
    "sampling": {"weights": hr.Sampling("w")},
    "known scale": {"weights": "1 / x", "scale": 1.5},
    "additive": {"variance": hr.AdditiveVariance("x")},
}
COVARIANCES = {
    **{name: name for name in ("classical", "HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")},
    "satterthwaite": hr.HC("HC2", df="satterthwaite"),
    **{kind: hr.Cluster("firm", kind) for kind in ("CR0", "CR1", "CR2", "CR3")},
    "two-way": hr.Cluster(["t % 53", "t // 2"]),
    "HAC": hr.HAC(lags=3, time="t"),
    "spectral": hr.HAC(kernel="quadratic-spectral", prewhite=True, time="t"),
    "HC3, satterthwaite": hr.HC("HC3", df="satterthwaite"),
    "CR3, satterthwaite": hr.Cluster("firm", "CR3", df="satterthwaite"),
    "panel HAC": hr.HAC(time="t // 20", groups="firm"),
    "Driscoll-Kraay": hr.DriscollKraay("t // 4"),
    "Conley": hr.Conley(4, coords=["t // 2"]),
    "EWC": hr.EWC(time="t"),
    "pairs": hr.PairsBootstrap(39, seed=1),
    "wild": hr.WildBootstrap(39, seed=1, cluster="firm", inference="studentized"),
}


def reference_values(file_name):
    """The numbers that an R script wrote, by the name that starts each line."""
    lines = (ROOT / "tests/reference" / file_name).read_text(encoding="utf-8").splitlines()
    return {name: np.array(values, dtype=float) for name, *values in csv.reader(lines)}


def seeds(count, quick=None):
    """The first few seeds, or for a long run those that HETREG_SEEDS=first:last names.

    With `quick`, only so many run by default, and the rest are marked as slow.
    """
    if "HETREG_SEEDS" in os.environ:
        first, last = os.environ["HETREG_SEEDS"].split(":")
        return range(int(first), int(last))
    if quick is None:
        return range(count)
    slow = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, count)]
    return [*range(quick), *slow]


def sample(n=160, seed=0):
    """Errors that grow with x and are correlated in t."""

    rng = np.random.default_rng(seed)
    x, z = rng.integers(1, 60, n).astype(float), rng.normal(size=n)
    errors = np.sqrt(x) * lfilter([1], [1, -0.5], rng.normal(size=n))
    columns = {"y": 30 + 0.5 * x - z + errors, "x": x, "z": z, "w": rng.uniform(0.5, 2, n)}
    labels = {"g": rng.choice(["a", "b", "c"], n), "firm": np.arange(n) % 20, "t": np.arange(n)}
    return pd.DataFrame(columns | labels)


def repeated(d, counts="n"):
    """The table that frequency weights stand for. Copies keep their row's label."""
    return d.iloc[np.repeat(np.arange(len(d)), d.eval(counts))]


def movers(seed, workers=45):
    """An unbalanced panel, in no order, of workers who seldom leave their firm or their region."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(workers), rng.integers(1, 8, workers))
    n, region = len(worker), worker % 3
    moved = rng.random(n) < rng.choice([0.05, 0.3])
    firm = 4 * region + np.where(
        moved, rng.integers(4, size=n), rng.integers(4, size=workers)[worker]
    )
    year = rng.integers(2001, 2006, n)
    d = sample(n, seed).assign(worker=worker, firm=firm, year=year, region=region)
    d["age"] = year - rng.integers(1970, 1974, workers)[worker]
    d["y"] += 9 * rng.normal(size=workers)[worker] + firm - 0.5 * year
    d["x"] += 20 * rng.random(workers)[worker]
    return d.sample(frac=1, random_state=seed)


def visits(seed=0, subjects=40, times=4):
    """Repeated measures at uneven times, in no order, with some visits missed."""
    rng, n = np.random.default_rng(seed), subjects * times
    d = sample(n, seed).assign(subject=np.arange(n) // times, visit=np.arange(n) % times)
    d["when"] = d.visit + rng.uniform(0, 0.9, n)
    d["y"] += 4 * rng.normal(size=subjects)[d.subject]
    return d.sample(frac=0.9, random_state=seed).reset_index(drop=True)


def dummies(*factors):
    return np.hstack([pd.get_dummies(np.asarray(codes)).to_numpy(float) for codes in factors])


def close(actual, expected, rtol=1e-9, atol=0.0):
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def same(a, b, rtol=1e-8):
    assert a.nobs == b.nobs
    close([*a.params, *a.bse], [*b.params, *b.bse], rtol)


def refused(match):
    return pytest.raises(hr.HetregError, match=match)


def warned(match):
    return pytest.warns(hr.HetregWarning, match=match)


def arrays(d):
    return np.column_stack([np.ones(len(d)), d["x"], d["z"]]), d["y"].to_numpy()


def whiten(x, y, omega, root=np.linalg.cholesky):
    lower = root(omega)
    return np.linalg.solve(lower, x), np.linalg.solve(lower, y)


def textbook(x, y):
    """β, residuals, (X'X)⁻¹X' and the hat matrix."""
    solver = np.linalg.pinv(x)
    return solver @ y, y - x @ solver @ y, solver, x @ solver


def cluster_errors(x, y, labels):
    """CR0 standard errors."""
    _, e, solver, _ = textbook(x, y)
    sums = pd.DataFrame((solver * e).T).groupby(np.asarray(labels)).sum().to_numpy()
    return np.sqrt((sums**2).sum(axis=0))


def equals_dense_gls(m, d, omega, order, root=np.linalg.cholesky):
    """`order` is the order of the rows in which Ω is factored."""
    x, y = arrays(d.iloc[order])
    x, y = whiten(x, y, omega[np.ix_(order, order)], root)
    beta, e, solver, hat = textbook(x, y)
    close(m.params, beta)
    close(m.residuals("whitened").iloc[order], e, atol=1e-9)
    close(m.cov_params(), e @ e / (len(d) - 3) * solver @ solver.T)
    close(m.cov_params("HC3"), (solver * (e / (1 - hat.diagonal())) ** 2) @ solver.T)
    close(m.scores.sum() / m.scores.abs().sum(), 0, atol=1e-12)
    close(m.rsquared, 1 - e @ e / np.sum(textbook(x[:, :1], y)[1] ** 2))
    if "REML" not in m.glance().estimator.item():
        n = len(d)
        close(
            m.llf, -n / 2 * (np.log(2 * np.pi * (e @ e) / n) + 1) - np.linalg.slogdet(omega)[1] / 2
        )


def reloaded(m, folder, functions=None):
    """The fit as it comes back from a file in this folder."""
    m.save(folder / "fit.json")
    return hr.load(folder / "fit.json", functions)
