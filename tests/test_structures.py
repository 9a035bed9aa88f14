"""Each structure against GLS with its dense Ω, and against a simulation that it must recover."""

import numpy as np
import pandas as pd
import pytest
from helpers import F, arrays, close, refused, same, sample, textbook, warned, whiten
from scipy import sparse
from scipy.signal import lfilter

import hetreg as hr


def arma_correlation(ar, ma, time, groups):
    response = lfilter([1, *ma], [1, *-np.asarray(ar)], np.eye(1, 4000)[0])
    acf = np.correlate(response, response, "full")[3999:]
    return acf[np.abs(time[:, None] - time)] / acf[0] * (groups[:, None] == groups)


def spatial_correlation(d, model, reach, nugget=0.0):
    u = np.hypot(*(c.to_numpy()[:, None] - c.to_numpy() for c in (d.lon, d.lat))) / reach
    shapes = {"exponential": np.exp(-u), "gaussian": np.exp(-(u**2))}
    shape = shapes.get(model, (1 - 1.5 * u + 0.5 * u**3) * (u < 1))
    return (1 - nugget) * shape + nugget * np.eye(len(d))


def equals_dense_gls(m, d, omega, order):
    """`order` is the order of the rows in which Ω is factored."""
    x, y = arrays(d.iloc[order])
    x, y = whiten(x, y, omega[np.ix_(order, order)])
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


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("p", "q"), [(None, 0), (2, 0), (0, 2), (1, 1), (3, 1), (1, 2)])
def test_serial_whitening_is_dense_gls(p, q, gaps, seed):
    d = sample(300, seed)
    d["unit"] = np.searchsorted([1, 3, 40, 130], d.t, side="right")
    d = d.sample(frac=0.8 if gaps else 1, random_state=seed)
    where = {"time": "t", "groups": "unit"}
    structure = hr.AR1(**where) if p is None else hr.ARMA(p, q, **where)
    m = hr.fit(F, d, correlation=structure, weights="w", variance="~ x", method="ml")
    ar, ma = np.split(m.correlation_params.to_numpy(), [1 if p is None else p])
    sd = m.weights.to_numpy() ** -0.5
    omega = arma_correlation(ar, ma, d.t.to_numpy(), d.unit.to_numpy()) * sd * sd[:, None]
    equals_dense_gls(m, d, omega, np.argsort(d.t.to_numpy()))


@pytest.mark.parametrize("rho", [-0.02, 0.0, 0.6, 0.999])
def test_exchangeable_whitening_is_dense_gls(d, rho):
    d["unit"] = np.random.default_rng(1).geometric(0.15, len(d))
    m = hr.fit(F, d, correlation=hr.Exchangeable("unit", rho), weights="w")
    unit, sd = d.unit.to_numpy(), d.w.to_numpy() ** -0.5
    omega = (rho * (unit[:, None] == unit) + (1 - rho) * np.eye(len(d))) * sd * sd[:, None]
    equals_dense_gls(m, d, omega, np.arange(len(d)))


def field(model, n, seed):
    rng = np.random.default_rng(seed)
    d = sample(n, seed).assign(lon=rng.uniform(0, 30, n), lat=rng.uniform(0, 30, n))
    lower = np.linalg.cholesky(spatial_correlation(d, model, 3 + 2 * (model == "spherical"), 0.2))
    return d.assign(y=d.x + lower @ rng.normal(size=n))


@pytest.mark.parametrize("method", ["twostep", "reml"])
@pytest.mark.parametrize("model", ["exponential", "gaussian", "spherical"])
def test_spatial_is_dense_gls_and_recovers_its_parameters(model, method):
    d = field(model, 500, seed=3)
    m = hr.fit(F, d, correlation=hr.Spatial(["lon", "lat"], model, nugget=True), method=method)
    equals_dense_gls(m, d, spatial_correlation(d, model, *m.correlation_params), np.arange(500))
    close(m.correlation_params["range"], 3 + 2 * (model == "spherical"), rtol=0.5)
    close(m.correlation_params["nugget"], 0.2, atol=0.2)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.coo_array, pd.DataFrame])
@pytest.mark.parametrize("pattern", ["banded", "interleaved blocks", "diagonal"])
def test_a_known_omega_in_any_form(d, pattern, form):
    apart, firm = np.abs(d.t.to_numpy()[:, None] - d.t.to_numpy()), d.firm.to_numpy()
    extra = {"banded": 0.4 * (apart == 1), "interleaved blocks": 0.5 * (firm[:, None] == firm)}
    omega = (np.eye(len(d)) + extra.get(pattern, 0)) * np.sqrt(np.outer(d.x, d.x))
    d.loc[[4, 50], "y"] = np.nan
    kept = np.flatnonzero(d.y.notna())
    m = hr.fit(F, d, omega=form(omega))
    equals_dense_gls(m, d.dropna(), omega[np.ix_(kept, kept)], np.arange(len(kept)))


def test_a_sparse_omega_stays_sparse():
    d = sample(60_000)
    omega = sparse.kron(0.3 + 0.7 * np.eye(3), sparse.identity(20_000))
    same(hr.fit(F, d, omega=omega), hr.fit(F, d, correlation=hr.Exchangeable("t % 20000", 0.3)))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    ("omega", "match"),
    [
        (np.eye(159), "shape"),
        (np.eye(160) + np.eye(160, k=1) / 2, "symmetric"),
        (np.ones((160, 160)), "positive definite"),
        (np.diag(np.arange(160.0)), "positive definite.*row 0"),
        (np.eye(160) * np.nan, "missing"),
    ],
)
def test_a_bad_omega(d, omega, match, form):
    with refused(f"omega.*{match}"):
        hr.fit(F, d, omega=form(omega))


class LinearSD:
    """A user's own model: the standard deviation is linear in z."""

    formula = "~ x"

    def estimate(self, data):
        delta = np.linalg.lstsq(data.z, np.abs(data.resid), rcond=None)[0]
        return dict(zip(data.names, delta, strict=True))

    def variance(self, params, data):
        return (data.z @ params) ** 2


VARIANCES = {
    "exp": (hr.ExpVariance("~ x"), lambda d: np.exp(0.5 * d.x)),
    "linear": (hr.LinearVariance("~ x"), lambda d: 2 + 3 * d.x),
    "random": (hr.RandomCoefficients("~ x"), lambda d: 2 + d.x + d.x**2),
    "power": (hr.PowerVariance("x"), lambda d: d.x**1.5),
    "mean": (hr.PowerVariance(), lambda d: (3 + 2 * d.x) ** 2),
    "groups": (hr.GroupVariance("g"), lambda d: d.g.map({"a": 1.0, "b": 4.0, "c": 25.0})),
    "index": (hr.IndexVariance("~ x", lambda u: (1 + u) ** 2), lambda d: (1 + 0.5 * d.x) ** 2),
    "own": (LinearSD(), lambda d: (1 + d.x) ** 2),
}


def heteroskedastic(truth, n):
    rng = np.random.default_rng(5)
    d = sample(n).assign(x=rng.uniform(1, 4, n), z=rng.uniform(size=n))
    return d.assign(y=3 + 2 * d.x + 0.3 * np.sqrt(truth(d)) * rng.normal(size=n))


@pytest.mark.parametrize("method", ["twostep", "iterated", "ml", "reml"])
@pytest.mark.parametrize("name", VARIANCES)
def test_a_variance_model_recovers_the_variances(name, method):
    model, truth = VARIANCES[name]
    d = heteroskedastic(truth, 30_000)
    m = hr.fit(F, d, variance=model, method=method)
    assert m.converged
    close(m.scale / m.weights, 0.09 * truth(d), rtol=0.1)
    band = m.predict_interval(d.head(), "prediction")
    close(band.std_error**2, m.scale / m.weights.head(), rtol=1e-3)


@pytest.mark.parametrize("name", VARIANCES)
def test_fgls_is_dense_gls_with_its_weights(name):
    d = heteroskedastic(VARIANCES[name][1], 300)
    m = hr.fit(F, d, variance=VARIANCES[name][0], weights="w")
    equals_dense_gls(m, d, np.diag(1 / m.weights), np.arange(300))


def test_the_two_step_is_the_regression_that_it_claims(d):
    x, y = arrays(d)
    root = np.sqrt(d.w.to_numpy())
    squares = textbook(x * root[:, None], y * root)[1] ** 2
    m = hr.fit(F, d, variance="~ x", weights="w")
    gamma = textbook(x[:, :2], np.log(squares))[0]
    close(m.variance_params, gamma)
    close(m.weights, d.w * np.exp(-x[:, :2] @ gamma))
    close(m.aic, 2 * 5 - 2 * m.llf)
    by_group = hr.fit(F, d, variance=hr.GroupVariance("g"), weights="w").variance_params
    close(by_group, pd.Series(textbook(x * root[:, None], y * root)[1]).groupby(d.g).var())


def test_one_model_spelled_three_ways_has_one_maximum(d):
    models = [hr.GroupVariance("g"), hr.LinearVariance("~ g"), hr.ExpVariance("~ g")]
    first, *others = (hr.fit(F, d, variance=model, method="reml") for model in models)
    for other in others:
        same(other, first, rtol=1e-6)
        close(other.aic, first.aic)


def test_a_users_model_reaches_the_maximum_in_any_units(d):
    index = hr.fit(F, d, variance=VARIANCES["index"][0], method="ml")
    own = hr.fit(F, d.assign(x=d.x * 1e9, y=d.y / 1e9), variance=LinearSD(), method="ml")
    close(own.tvalues, index.tvalues, 1e-6)


@pytest.mark.parametrize(
    ("structure", "ar", "ma", "method"),
    [
        *[(hr.AR1(), [-0.7], [], method) for method in ("twostep", "iterated", "ml", "reml")],
        (hr.ARMA(2, 0), [0.5, -0.3], [], "twostep"),
        (hr.ARMA(1, 1), [0.6], [0.3], "reml"),
        (hr.ARMA(0, 2), [], [-0.4, 0.3], "ml"),
    ],
)
def test_a_serial_structure_is_recovered_through_gaps(structure, ar, ma, method):
    d, rng = sample(6000), np.random.default_rng(2)
    d["y"] = d.x + lfilter([1, *ma], [1, *-np.array(ar)], rng.normal(size=6000))
    d.loc[rng.random(6000) < 0.1, "y"] = np.nan
    close(hr.fit(F, d, correlation=structure, method=method).correlation_params, ar + ma, atol=0.05)


@pytest.mark.parametrize("method", ["twostep", "iterated", "ml", "reml"])
def test_exchangeable_is_recovered(method):
    d, rng = sample(6000), np.random.default_rng(2)
    d["unit"] = rng.integers(1000, size=6000)
    d["y"] = d.x + rng.normal(size=1000)[d.unit] + rng.normal(size=6000)
    m = hr.fit(F, d, correlation=hr.Exchangeable("unit"), method=method)
    close(m.correlation_params, 0.5, atol=0.04)


def test_a_users_correlation_structure(d):
    class Decay:
        columns = ("t",)
        bounds = {"rho": (-1, 1)}  # noqa: RUF012

        def estimate(self, resid, data):
            return [resid[1:] @ resid[:-1] / (resid[:-1] @ resid[:-1])]

        def decorrelation(self, params, data):
            lower = np.linalg.cholesky(params[0] ** np.abs(data["t"][:, None] - data["t"]))
            logdet = 2 * np.log(lower.diagonal()).sum()
            return hr.Decorrelation(lambda a: np.linalg.solve(lower, a.T).T, logdet)

    for method in ("twostep", "reml"):
        same(*(hr.fit(F, d, correlation=c, method=method) for c in (Decay(), hr.AR1())), rtol=1e-6)


@pytest.mark.parametrize("loss", [hr.Huber(), hr.Bisquare()])
def test_irls_solves_its_equations_and_has_the_sandwich(d, loss):
    d.loc[:7, "y"] += 1e9
    m = hr.fit(F, d, loss=loss, tol=1e-12)
    x, _ = arrays(d)
    scale = np.median(m.resid.abs()) / 0.6745
    u = m.resid.to_numpy() / scale

    def psi(u):
        return (
            np.clip(u, -1.345, 1.345)
            if loss == hr.Huber()
            else u * np.maximum(1 - (u / 4.685) ** 2, 0) ** 2
        )

    close(x.T @ psi(u), 0, atol=1e-6)
    bread = np.linalg.inv((x.T * (psi(u + 1e-6) - psi(u - 1e-6)) / 2e-6) @ x) * scale
    close(m.cov_params("HC0"), bread @ (x.T * psi(u) ** 2) @ x @ bread, 1e-6)
    assert abs(m.params["x"] - 0.5) < 3 * m.bse["x"] and np.isnan(m.llf)


@pytest.mark.parametrize(
    ("change", "arguments", "match"),
    [
        ("y = z * exp(x / 8)", {"variance": hr.LinearVariance("~ x")}, "negative.*ExpVariance"),
        ("x = x - 1", {"variance": hr.PowerVariance("x")}, "is 0 on row"),
        (
            "x = x - 1",
            {"formula": "y ~ 0 + x", "variance": hr.PowerVariance()},
            "fitted mean.* is 0",
        ),
        ("g = t == 3", {"variance": hr.GroupVariance("g")}, "group 'True'.*one row"),
        ("g = t == 3", {"formula": "y ~ g", "variance": hr.GroupVariance("g")}, "'True'.*exactly"),
        ("y = 1.1 ** t", {"correlation": hr.AR1(), "method": "twostep"}, "rho is 1.*stationary"),
        ("t = t // 2", {"correlation": hr.AR1(time="t")}, "time 't' repeats"),
        ("t = t / 4", {"correlation": hr.AR1(time="t")}, "whole steps.*0.25"),
        ("t = t // 2", {"correlation": hr.Spatial(["t"])}, "duplicate.*nugget=True"),
        ("t = t", {"correlation": hr.AR1(groups="t")}, "one row"),
        ("t = t", {"correlation": hr.Exchangeable("t")}, "one row"),
        ("t = 1", {"correlation": hr.Exchangeable("t")}, "one group"),
        ("t = t", {"correlation": hr.Exchangeable("firm", -0.5)}, "between -0.1429 and 1"),
        ("t = t", {"correlation": hr.ARMA(1, 1), "method": "twostep"}, "no moment estimate"),
        ("y = x + 50 * (t < 20)", {"loss": "huber"}, "robust scale is 0"),
        ("y = x + 50 * (t < 20)", {"loss": "bisquare"}, "robust scale is 0"),
        ("t = t", {"loss": "huber", "variance": "~ x"}, "loss= combines only with weights"),
        ("t = t", {"omega": "x", "correlation": hr.AR1()}, "omega= stands alone"),
        ("t = t", {"correlation": hr.AR1(0.5), "method": "ml"}, "no effect"),
        ("t = t", {"variance": "~ x", "tol": 1e-3}, "no effect"),
        ("t = t", {"variance": "x"}, "~"),
        ("t = t", {"variance": np.ones(160)}, "weights=1/v"),
        ("t = t", {"correlation": "ar1"}, r"AR1\(\)"),
        ("t = t", {"loss": "lad"}, "huber"),
    ],
)
def test_what_cannot_be_fitted_is_named(d, change, arguments, match):
    with refused(match):
        hr.fit(**{"formula": F, "data": d.eval(change)} | arguments)


@pytest.mark.parametrize(
    ("make", "match"),
    [
        (lambda: hr.AR1(1.0), "rho"),
        (lambda: hr.AR1("t"), "rho"),
        (lambda: hr.ARMA(0, 0), "p or q"),
        (lambda: hr.Huber(0), "k must"),
        (lambda: hr.Spatial(["t"], "matern"), "spherical"),
        (lambda: hr.IndexVariance("~ x", np.square), r"h\(0\) = 1"),
    ],
)
def test_a_bad_value_is_refused_when_it_is_made(make, match):
    with refused(match):
        make()


@pytest.mark.parametrize(
    ("change", "arguments", "match"),
    [
        ("t = t", {"variance": "~ x", "method": "iterated", "max_iter": 2}, "cycle"),
        ("t = t", {"variance": "~ x", "method": "ml", "max_iter": 1}, "max_iter"),
        ("t = t", {"loss": "huber", "max_iter": 1}, "max_iter"),
        ("y = t ** 2 / 100 + z", {"correlation": hr.AR1()}, "unit root"),
        (
            "y = y - y.groupby(firm).transform('mean')",
            {"formula": "y ~ 1", "correlation": hr.Exchangeable("firm")},
            "lowest",
        ),
        ("y = y * (-1) ** t", {"correlation": hr.Spatial(["t"])}, "no spatial"),
    ],
)
def test_nothing_returns_as_if_it_had_converged(d, change, arguments, match):
    with warned(f"did not converge.*{match}"):
        m = hr.fit(**{"formula": F, "data": d.eval(change)} | arguments)
    assert m.converged is False and "did NOT converge" in str(m.coeftest())


@pytest.mark.parametrize("nugget", [False, True])
def test_a_range_that_runs_away_says_so(d, nugget):
    walk = np.cumsum(np.random.default_rng(4).normal(size=len(d))) + 0.3 * nugget * d.z
    with warned("range grows without bound"):
        assert not hr.fit(
            "y ~ 1", d.assign(y=walk + d.t / 4), correlation=hr.Spatial("t", nugget=nugget)
        ).converged


def test_the_summary_shows_the_structure(d):
    m = hr.fit(F, d, variance="~ x", correlation=hr.AR1())
    text = str(m.summary())
    for part in ("FGLS (REML)", "REML log-likelihood", "Converged", "ExpVariance(~ x)"):
        assert part in text
    assert f"rho = {m.correlation_params['rho']:.4f}" in text
