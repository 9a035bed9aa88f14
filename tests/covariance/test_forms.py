"""The scale a and the df K of every sandwich, against n×n matrices."""

import numpy as np
import pandas as pd
import pytest
from helpers import F, arrays, close, dummies, movers, sample, seeds
from scipy import linalg, optimize, stats
from scipy.signal import lfilter

import hetreg as hr
from hetreg.covariance.forms import clusters, correlated, series
from hetreg.covariance.kernels import kernel_weights


def dense_moments(w, maker, a_matrix, correlation=None):
    """a and K, as they are defined."""
    correlation = np.eye(len(w)) if correlation is None else correlation
    product = maker @ a_matrix @ maker @ correlation
    scale = np.sqrt(np.trace(product) / (w @ correlation @ w))
    return scale, np.trace(product) ** 2 / np.sum(product * product.T)


def regression(d, effects=(), weighted=False):
    """The w of each coefficient, and M, with any effects as dummies."""
    x = arrays(d)[0][:, 1 if effects else 0 :]
    k = x.shape[1]
    if effects:
        x = np.column_stack([x, dummies(*(d[name] for name in effects))])
    if weighted:
        x = x * np.sqrt(d[["w"]].to_numpy())
    solver = np.linalg.pinv(x, rcond=1e-12)
    return solver[:k], np.eye(len(d)) - x @ solver


def formula(effects):
    return f"{F} | {' + '.join(effects)}" if effects else F


def found(m, vcov):
    """(k, 2): a and K, as a user can read them."""
    plain, corrected = m.tidy(vcov), m.tidy(hr.SmallSample(vcov))
    return np.column_stack([plain.std_error / corrected.std_error, corrected.df])


def kept(m, d):
    return d.loc[m.resid.index]


def matrix_power(block, power):
    values, vectors = np.linalg.eigh(block)
    is_kept = values > 1e-9
    return vectors[:, is_kept] * values[is_kept] ** power @ vectors[:, is_kept].T


EFFECTS = [(), ("worker",), ("worker", "year"), ("year", "firm"), ("worker", "firm", "year")]


@pytest.mark.filterwarnings("ignore:Leverage")
@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("effects", EFFECTS, ids="+".join)
@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "HC4"])
def test_rows(kind, effects, seed):
    d = movers(seed)
    m = hr.fit(formula(effects), d, weights="w")
    weights, maker = regression(kept(m, d), effects, weighted=True)

    room = np.where(maker.diagonal() > 1e-9, maker.diagonal(), np.inf)
    n, rank = m.nobs, m.nobs - m.df_resid
    power = {"HC2": 1, "HC3": 2, "HC4": np.clip(n * (1 - room) / rank, 0, 4)}.get(kind, 0)
    omega = room**-power * (n / m.df_resid if kind == "HC1" else 1)

    expected = np.array([dense_moments(w, maker, np.diag(omega * w**2)) for w in weights])
    has_error = m.tidy(kind).std_error.notna()
    close(found(m, kind)[has_error], expected[has_error], 1e-7)


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("effects", EFFECTS, ids="+".join)
@pytest.mark.parametrize("by", ["worker", "firm", "t // 2"])
@pytest.mark.parametrize(("kind", "power"), [("CR0", 0), ("CR2", -0.5), ("CR3", -1)])
def test_clusters(kind, power, by, effects, seed):
    d = movers(seed)
    m = hr.fit(formula(effects), d, weights="w")
    weights, maker = regression(kept(m, d), effects, weighted=True)

    labels = kept(m, d).eval(by).to_numpy()
    is_together = labels[:, None] == labels
    adjusted = weights @ matrix_power(maker * is_together, power) if power else weights

    pairs = zip(weights, adjusted, strict=True)
    expected = [dense_moments(w, maker, np.outer(b, b) * is_together) for w, b in pairs]
    close(found(m, hr.Cluster(by, kind)), expected, 1e-7)


@pytest.mark.parametrize("effects", [(), ("g",)], ids="+".join)
def test_large_clusters_take_a_faster_route_to_the_same_answer(effects, monkeypatch):
    d = sample(40_000).eval("firm = (t * t % 1009) // 30")
    m = hr.fit(formula(effects), d)
    faster = found(m, hr.Cluster("firm"))

    monkeypatch.setattr(clusters, "_MIN_ROWS_PER_LARGE_CLUSTER", len(d))
    close(faster, found(m, hr.Cluster("firm")))


def test_a_leverage_near_1_costs_no_digits():
    d = sample(60)
    d.loc[[3, 8], ["x", "z"]] = [[3e5, 0], [0, 2e4]]
    weights, maker = regression(d)

    # Var(s_i) is written out, since the dense product would lose the digits that are tested.
    for w, (scale, df) in zip(weights, found(hr.fit(F, d), "HC3"), strict=True):
        b = w / maker.diagonal()
        scores = np.outer(b, b) * maker
        trace = np.trace(scores)
        close([scale, df], [np.sqrt(trace / (w @ w)), trace**2 / np.sum(scores**2)], 1e-6)


def test_a_robust_loss_has_the_weights_of_its_own_bread(d):
    m = hr.fit(F, d, loss="huber")
    x = arrays(d)[0]
    weighted = x * np.sqrt(m.weights.to_numpy())[:, None]
    is_inside = m.weights.to_numpy() == 1
    weights = np.linalg.solve(x[is_inside].T @ x[is_inside], weighted.T)

    maker = np.eye(len(d)) - weighted @ np.linalg.pinv(weighted)
    close(found(m, "HC0"), [dense_moments(w, maker, np.diag(w**2)) for w in weights], 1e-6)


def test_a_correlation_is_whitened_first(d):
    m = hr.fit(F, d, correlation=hr.AR1(0.6, "t"))
    x = np.linalg.solve(np.linalg.cholesky(linalg.toeplitz(0.6**d.t)), arrays(d)[0])
    weights = np.linalg.pinv(x)

    maker = np.eye(len(d)) - x @ weights
    close(found(m, "HC0"), [dense_moments(w, maker, np.diag(w**2)) for w in weights], 1e-7)


# Kernels


def working_rho(resid, lags, k):
    """`lags` is the matrix of steps between rows, and is infinite between series."""
    n = len(resid)
    r = np.outer(resid, resid)[lags == 1].mean() * (n - 1) / (resid @ resid)
    return np.clip(r + (k + (k + 2) * r) / n, -0.99, 0.99)


def ar1_matrix(rho, lags):
    return np.where(np.isinf(lags), 0, rho ** np.nan_to_num(lags, posinf=0))


def lag_matrix(time, groups=None):
    time = np.asarray(time, dtype=float)
    lags = np.abs(time[:, None] - time)
    if groups is not None:
        lags[np.asarray(groups)[:, None] != np.asarray(groups)] = np.inf
    return lags


def by_lag(kernel, lags, bandwidth):
    return kernel_weights(kernel, np.nan_to_num(lags, posinf=0) / bandwidth) * np.isfinite(lags)


def cosine_pairs(time, nu):
    time = np.asarray(time) - np.min(time)
    cosines = np.cos(np.outer(time + 0.5, np.arange(1, nu + 1)) * np.pi / (time.max() + 1))
    return 2 / nu * cosines @ cosines.T


def series_moments(m, weights, maker, pairs, lags):
    rho = working_rho(m.residuals("whitened").to_numpy(), lags, m.nobs - m.df_resid)
    working = ar1_matrix(rho, lags)
    return [dense_moments(w, maker, np.outer(w, w) * pairs, working) for w in weights]


# Up to 300 rows the traces are exact. Past that the probes promise a within 0.5% and K within 5%.
SIZES = [(150, 1e-7, 1e-7), (700, 0.005, 0.05)]


@pytest.mark.parametrize(("n", "scale_tolerance", "df_tolerance"), SIZES)
@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "quadratic-spectral", "cosines"])
def test_one_series_with_gaps(kernel, n, scale_tolerance, df_tolerance):
    d = sample(n).assign(x=lambda d: np.sin(d.t / 9)).sample(frac=0.9, random_state=0)
    m = hr.fit(F, d, weights="w")
    lags = lag_matrix(d.t)

    if kernel == "cosines":
        vcov, pairs = hr.EWC(9, "t"), cosine_pairs(d.t, 9)
    else:
        vcov = hr.HAC(6, kernel, "t", adjust=True)
        pairs = by_lag(kernel, lags, 7) * m.nobs / m.df_resid

    expected = np.array(series_moments(m, *regression(d, weighted=True), pairs, lags))
    scales, dfs = found(m, vcov).T
    close(scales, expected[:, 0], scale_tolerance)
    close(dfs, expected[:, 1], df_tolerance)


@pytest.mark.parametrize("start", [100, 260, 420])
@pytest.mark.parametrize("length", [2, 8])
def test_probes_do_not_miss_a_short_episode(start, length):
    """On so long a series of independent errors, only the episode's own rows count."""
    y = np.random.default_rng(0).normal(size=12_000)
    during = np.isin(np.arange(len(y)), np.arange(start, start + length))
    m = hr.fit("y ~ during", {"y": y, "during": during}, vcov=hr.HAC(20))

    w = np.ones(length) / length
    pairs = by_lag("bartlett", lag_matrix(range(length)), 21)
    scale, _ = dense_moments(w, np.eye(length) - 1 / length, np.outer(w, w) * pairs)
    close(found(m, hr.HAC(20))[1, 0], scale, 0.03)
    assert [caution.terms for caution in m.cautions] == [("during",)]


def persistent_panel(units, periods, rho=0.7, seed=0):
    rng = np.random.default_rng(seed)
    x, z, y = lfilter([1], [1, -rho], rng.normal(size=(3, units, periods))).reshape(3, -1)
    unit, year = np.divmod(np.arange(units * periods), periods)
    return pd.DataFrame({"y": y, "x": x, "z": z, "unit": unit, "year": year})


@pytest.mark.parametrize(("n", "scale_tolerance", "df_tolerance"), SIZES)
@pytest.mark.parametrize("effects", [(), ("unit", "year")], ids="+".join)
def test_a_series_for_each_unit(effects, n, scale_tolerance, df_tolerance):
    d = persistent_panel(n // 10, 10).sample(frac=0.95, random_state=0)
    m = hr.fit(formula(effects), d)
    lags = lag_matrix(d.year, d.unit)

    pairs = by_lag("bartlett", lags, 3)
    expected = np.array(series_moments(m, *regression(d, effects), pairs, lags))
    scales, dfs = found(m, hr.HAC(2, time="year", groups="unit")).T
    close(scales, expected[:, 0], scale_tolerance)
    close(dfs, expected[:, 1], df_tolerance)


def test_times_that_are_never_one_step_apart_have_the_same_correction(d):
    m = hr.fit(F, d)
    with pytest.warns(hr.HetregWarning, match="steps? apart"):
        sparse = found(m, hr.HAC(14, time="5 * t"))
    close(sparse, found(m, hr.HAC(2, time="t")))


def pooled_regression(w, resid, codes):
    q = np.sqrt(np.bincount(codes, w**2))
    return q, np.bincount(codes, w * resid) / q, np.eye(len(q)) - np.outer(q, q) / (q @ q)


def test_periods():
    d = persistent_panel(6, 25).query("year != 7")
    m = hr.fit(f"{F} | unit", d)
    codes, years = pd.factorize(d.year, sort=True)
    lags = lag_matrix(years)
    pairs = by_lag("bartlett", lags, 3) * 24 / 23 * (m.nobs - 1) / m.df_resid

    expected = []
    for w in regression(d, ["unit"])[0]:
        q, resid, maker = pooled_regression(w, m.resid.to_numpy(), codes)
        working = ar1_matrix(working_rho(resid, lags, 1), lags)
        expected.append(dense_moments(q, maker, np.outer(q, q) * pairs, working))
    close(found(m, hr.DriscollKraay("year", 2)), expected, 1e-7)


def field(n_places, n_times=1, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (n_places, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    values = rng.normal(size=(3, n_times, n_places)) @ np.linalg.cholesky(np.exp(-distances / 9)).T

    d = pd.DataFrame(dict(zip("yxz", values.reshape(3, -1), strict=True)))
    place = np.tile(np.arange(n_places), n_times)
    return d.assign(place=place, east=points[place, 0], north=points[place, 1]), distances


def working_in_space(resid, distances):
    apart = distances + np.diag(np.full(len(resid), np.inf))
    resid = resid - resid.mean()
    observed = resid @ resid[apart.argmin(axis=1)] / (resid @ resid)

    def excess(reach):
        overall = np.exp(-distances / reach).mean()
        return (np.exp(-apart.min(axis=1) / reach).mean() - overall) / (1 - overall) - observed

    return np.exp(-distances / optimize.brentq(excess, 0.01, 150))


@pytest.mark.parametrize("n_times", [1, 4])
def test_places(n_times):
    d, distances = field(90, n_times)
    m = hr.fit(F, d)
    pairs = np.maximum(1 - distances / 20, 0) * m.nobs / m.df_resid
    weights, maker = regression(d)

    expected = []
    for w in weights:
        resid = m.resid.to_numpy()
        if n_times > 1:
            w, resid, maker = pooled_regression(w, resid, d.place)
        working = working_in_space(resid, distances)
        expected.append(dense_moments(w, maker, np.outer(w, w) * pairs, working))
    close(found(m, hr.Conley(20, coords=["east", "north"])), expected, 1e-6)


def test_on_a_grid_no_neighbour_is_preferred():
    d = field(100)[0].eval("east = place // 10").eval("north = place % 10")
    m = hr.fit(F, d.assign(y=d.y + np.sin(d.east)))
    expected = found(m, hr.Conley(3, coords=["east", "north"]))
    close(found(m, hr.Conley(0.3, coords=["north / 10 + 7", "east / 10"])), expected, 1e-6)


def test_a_small_part_of_the_earth_is_flat():
    d, _ = field(90)
    m = hr.fit(F, d.assign(lat=d.north / 111.195, lon=d.east / 111.195))
    on_sphere = found(m, hr.Conley(20, lat="lat", lon="lon"))
    close(on_sphere, found(m, hr.Conley(20, coords=["east", "north"])), 1e-3)


@pytest.mark.parametrize(
    ("d", "vcov"),
    [
        (persistent_panel(50, 8), hr.HAC(time="year", groups="unit")),
        (persistent_panel(2, 400), hr.DriscollKraay("year")),
        (persistent_panel(1, 400), hr.EWC(time="year")),
        (field(350)[0], hr.Conley(15, coords=["east", "north"])),
        (field(320, 2)[0], hr.Conley(15, coords=["east", "north"])),
    ],
    ids=["panel", "periods", "cosines", "places", "pooled places"],
)
def test_the_probes_do_not_follow_the_order_of_the_rows(d, vcov):
    assert len(d) > correlated.MAX_EXACT_UNITS
    close(found(hr.fit(F, d.sample(frac=1, random_state=0)), vcov), found(hr.fit(F, d), vcov), 1e-8)


# Screens


def screens_and_moments(m):
    moments = m._covariance.moments
    return list(moments.screens(np.eye(len(m.params)))), moments.of(None)


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize("effects", [(), ("unit",), ("year",)], ids="+".join)
@pytest.mark.parametrize(
    "vcov",
    [
        "HC1",
        "HC3",
        "HC4",
        *(hr.Cluster("unit", k) for k in ("CR1", "CR3")),
        hr.Cluster("unit % 20"),
        hr.Cluster("(unit + (year > 3) * (unit < 30)) % 70"),
    ],
)
def test_a_screen_of_independent_units_is_never_too_kind(vcov, effects, seed):
    d = (
        persistent_panel(90, 8, seed=seed)
        .sample(frac=0.9, random_state=seed)
        .eval("z = exp(z / 2)")
    )
    screens, exact = screens_and_moments(hr.fit(formula(effects), d, vcov=vcov))
    for screen in screens:
        assert (screen.moments.scale <= exact.scale * (1 + 1e-9)).all()
        assert (screen.moments.df <= exact.df * (1 + 1e-9)).all()
        if screen.is_scale_close:
            close(screen.moments.scale, exact.scale)


@pytest.mark.parametrize(
    ("shape", "effects", "vcov"),
    [
        ((1, 40_000), (), hr.HAC(3, time="year")),
        ((1, 40_000), (), hr.EWC(2000, "year")),
        ((8_000, 5), ("unit", "year"), hr.HAC(time="year", groups="unit")),
    ],
)
def test_stretches_stand_for_a_long_series(shape, effects, vcov, monkeypatch):
    monkeypatch.setattr(series, "_SAMPLE_ROWS", 9_000)
    m = hr.fit(formula(effects), persistent_panel(*shape), vcov=vcov)
    (screen,), exact = screens_and_moments(m)

    def coverage(moments):
        return 2 * stats.t.cdf(1.96 * moments.scale, moments.df) - 1

    close(coverage(screen.moments), coverage(exact), 0, atol=0.005)


def test_stretches_do_not_stand_for_a_short_episode(monkeypatch):
    monkeypatch.setattr(series, "_SAMPLE_ROWS", 2_000)
    d = persistent_panel(1, 10_000, rho=0).eval("z = year < 4")
    (screen,), _ = screens_and_moments(hr.fit(F, d, vcov=hr.HAC(2)))
    assert np.isnan(screen.moments.scale).tolist() == [False, False, True]
