"""Correlation structures against GLS with their dense Ω, and in simulation."""

import numpy as np
import pytest
from helpers import (
    F,
    close,
    equals_dense_gls,
    same,
    sample,
)
from scipy.signal import lfilter

import hetreg as hr
from hetreg.estimators.parametric_omega import correlation_of
from hetreg.linalg.blocks import RowBlocks
from hetreg.structures.correlation.exchangeable import BoundExchangeable


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


def arma_correlation(ar, ma, time, groups):
    response = lfilter([1, *ma], [1, *-np.asarray(ar)], np.eye(1, 4000)[0])
    acf = np.correlate(response, response, "full")[3999:]
    return acf[np.abs(time[:, None] - time)] / acf[0] * (groups[:, None] == groups)


def spatial_correlation(d, model, reach, nugget=0.0):
    u = np.hypot(*(c.to_numpy()[:, None] - c.to_numpy() for c in (d.lon, d.lat))) / reach
    shapes = {"exponential": np.exp(-u), "gaussian": np.exp(-(u**2))}
    shape = shapes.get(model, (1 - 1.5 * u + 0.5 * u**3) * (u < 1))
    return (1 - nugget) * shape + nugget * np.eye(len(d))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("p", "q"), [(None, 0), (2, 0), (0, 2), (1, 1), slow(3, 1), slow(1, 2)])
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
    correlation = rho * (unit[:, None] == unit) + (1 - rho) * np.eye(len(d))
    values, vectors = np.linalg.eigh(correlation)
    symmetric = sd[:, None] * (vectors * np.sqrt(values) @ vectors.T)
    equals_dense_gls(m, d, correlation * sd * sd[:, None], np.arange(len(d)), lambda _: symmetric)


@pytest.mark.parametrize("rho", [-0.02, 0.0, 0.6, 0.999])
def test_condensed_columns_give_the_factor_of_the_whitened_rows(d, rho):
    d["unit"] = np.random.default_rng(1).geometric(0.15, len(d))
    m = hr.fit(F, d, correlation=hr.Exchangeable("unit", rho))
    correlation, params = correlation_of(m._solution.whitener), np.array([rho])
    # The first two columns are constant within groups.
    columns = d.assign(one=1)[["one", "unit", "x", "y"]].to_numpy(dtype=float).T

    decorrelation = correlation.decorrelation(params)
    whitened = decorrelation(columns)
    r, logdet = correlation.condense(RowBlocks.of(list(columns), False))(params)

    close(r.T @ r, whitened @ whitened.T)
    close(logdet, decorrelation.logdet, atol=1e-12)
    assert not np.tril(r, -1).any()


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_exchangeable_has_the_same_maximum_without_condensing(d, method, monkeypatch):
    d["unit"] = np.random.default_rng(1).geometric(0.15, len(d))
    d["y"] += 3 * np.sin(d.unit)
    arguments = {"correlation": hr.Exchangeable("unit"), "weights": "w", "method": method}
    condensed = hr.fit(F, d, **arguments)

    monkeypatch.setattr(BoundExchangeable, "condense", lambda self, columns: None)
    plain = hr.fit(F, d, **arguments)

    same(condensed, plain, 1e-6)
    close(condensed.correlation_params, plain.correlation_params, 1e-6)
    close(condensed.llf, plain.llf)


def field(model, n, seed):
    rng = np.random.default_rng(seed)
    d = sample(n, seed).assign(lon=rng.uniform(0, 30, n), lat=rng.uniform(0, 30, n))
    lower = np.linalg.cholesky(spatial_correlation(d, model, 3 + 2 * (model == "spherical"), 0.2))
    return d.assign(y=d.x + lower @ rng.normal(size=n))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        ("exponential", "twostep"),
        ("exponential", "reml"),
        ("gaussian", "twostep"),
        ("gaussian", "reml"),
        ("spherical", "twostep"),
        slow("spherical", "reml"),
    ],
)
def test_spatial_is_dense_gls_and_recovers_its_parameters(model, method):
    d = field(model, 500, seed=3)
    m = hr.fit(F, d, correlation=hr.Spatial(["lon", "lat"], model, nugget=True), method=method)
    equals_dense_gls(m, d, spatial_correlation(d, model, *m.correlation_params), np.argsort(d.lon))
    close(m.correlation_params["range"], 3 + 2 * (model == "spherical"), rtol=0.5)
    close(m.correlation_params["nugget"], 0.2, atol=0.2)


def test_rows_at_one_place_are_whitened_alike():
    d = field("exponential", 150, seed=1)
    d[["lon", "lat"]] = d[["lon", "lat"]] // 4 * 4
    structure = hr.Spatial(["lon", "lat"], nugget=True)
    m = hr.fit(F, d, correlation=structure, method="ml")
    omega = spatial_correlation(d, "exponential", *m.correlation_params)
    same(m, gls := hr.fit(F, d, omega=omega))
    close(m.llf, gls.llf)
    backward = hr.fit(F, d[::-1], correlation=structure, method="ml")
    close(backward.residuals("whitened")[::-1], m.residuals("whitened"), atol=1e-6)


@pytest.mark.parametrize(
    ("structure", "ar", "ma", "method"),
    [
        *[(hr.AR1(), [-0.7], [], method) for method in ("twostep", "iterated", "ml", "reml")],
        (hr.ARMA(2, 0), [0.5, -0.3], [], "twostep"),
        slow(hr.ARMA(1, 1), [0.6], [0.3], "reml"),
        slow(hr.ARMA(0, 2), [], [-0.4, 0.3], "ml"),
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


def test_a_shortlist_of_starts_finds_the_same_peak(monkeypatch):
    d, structure = field("exponential", 200, seed=2), hr.Spatial(["lon", "lat"], nugget=True)
    whole = hr.fit(F, d, correlation=structure)
    monkeypatch.setattr("hetreg.structures.correlation.spatial._PLACES_PER_TILE", 30)
    same(hr.fit(F, d, correlation=structure), whole, 1e-6)


def test_a_continuous_ar1_without_a_time_takes_the_order_of_the_rows(d):
    m = hr.fit(F, d, correlation=hr.AR1(0.5, continuous=True))
    equals_dense_gls(m, d, 0.5 ** abs(d.t.values[:, None] - d.t.values), np.arange(len(d)))


def test_the_condensed_likelihood_needs_no_column_that_varies_within_groups():
    codes = np.array([0, 0, 1, 1, 2, 2])
    columns = np.array([np.ones(6), [1.0, 1.0, 4.0, 4.0, 2.0, 2.0]])
    matrix = 0.6 * np.eye(6) + 0.4 * (codes[:, None] == codes)

    condensed = BoundExchangeable(codes, None).condense(RowBlocks.of(list(columns), False))
    r, logdet = condensed(np.array([0.4]))
    close(r.T @ r, columns @ np.linalg.solve(matrix, columns.T))
    close(logdet, np.linalg.slogdet(matrix)[1])


@pytest.mark.slow
def test_a_large_group_passes_over_starting_ranges_that_are_singular():
    d = sample(1010)
    m = hr.fit(F, d, correlation=hr.Spatial("t", "gaussian"), method="ml")
    best = m.correlation_params["range"]
    assert m.converged
    for other in (0.99 * best, 1.01 * best):
        assert hr.fit(F, d, correlation=hr.Spatial("t", "gaussian", range=other)).llf < m.llf
