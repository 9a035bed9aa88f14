"""A curve read backwards, against Fieller's closed form and roots of dense formulas."""

import runpy
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, refused, warned
from scipy import stats
from scipy.optimize import brentq

import hetreg as hr


def standards(seed=0):
    rng = np.random.default_rng(seed)
    x = np.repeat([1.0, 2, 5, 10, 20, 50, 100, 200], 4)
    y = (0.3 + 2 * x - 0.002 * x**2) * (1 + 0.04 * rng.normal(size=32))
    others = {"z": rng.normal(size=32), "g": list("ab") * 16, "n": [1, 2, 3, 4] * 8}
    return pd.DataFrame({"x": x, "y": y, "t": np.arange(32), **others})


D = standards()
LINE = hr.fit("y ~ x", D)


def solved(m, *args, **kwargs):
    """(n, 3): each estimate and its interval."""
    return hr.calibrate(m, *args, **kwargs).tidy().to_numpy()[:, 1:]


def doubted(m, *args, **kwargs):
    """The same, with the text of the cautions by code."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hr.HetregWarning)
        table = hr.calibrate(m, *args, **kwargs)

    texts = {}
    for caution in table.cautions:
        texts[caution.code] = texts.get(caution.code, "") + caution
    return table.tidy().to_numpy()[:, 1:], texts


def fieller(x, y, reading, replicates=1, alpha=0.05):
    """The estimate and the two roots of Fieller's quadratic, for a line by OLS."""
    n, sxx = len(x), np.sum((x - x.mean()) ** 2)
    slope = np.sum((x - x.mean()) * y) / sxx
    s2 = np.sum((y - y.mean() - slope * (x - x.mean())) ** 2) / (n - 2)
    t2s2 = stats.t.ppf(1 - alpha / 2, n - 2) ** 2 * s2

    d, g = (reading - y.mean()) / slope, t2s2 / (slope**2 * sxx)
    half = np.sqrt(t2s2 * (d**2 / sxx + (1 - g) * (1 / n + 1 / replicates))) / abs(slope)
    return x.mean() + np.array([d, (d - half) / (1 - g), (d + half) / (1 - g)])


def dense_band(row, x, y, weights, variance):
    """ŷ and the half-width of the prediction band as functions of x, by weighted least squares."""
    matrix = np.array([row(value) for value in x])
    bread = np.linalg.inv(matrix.T @ (matrix * np.asarray(weights)[:, None]))
    beta = bread @ matrix.T @ (weights * y)
    df = len(x) - len(beta)
    s2 = np.sum(weights * (y - matrix @ beta) ** 2) / df

    def fitted(at):
        return row(at) @ beta

    def half_width(at):
        noise = variance(at, fitted(at))
        return stats.t.ppf(0.975, df) * np.sqrt(s2 * (row(at) @ bread @ row(at) + noise))

    return fitted, half_width


def assert_inverts_band(m, readings, at=None, **kwargs):
    """At the estimate the fit is the reading, and at each end so is an edge of the band."""
    found = solved(m, readings, at=at, **kwargs)
    new = pd.DataFrame({"x": found.T.ravel(), **(at or {})})
    band = m.predict_interval(new, kind="prediction", **kwargs)
    fit, lower, upper = (band[name].to_numpy().reshape(3, -1) for name in ("fit", "lower", "upper"))
    close([fit[0], upper[1], lower[2]], [readings] * 3)


# Right answers


@pytest.mark.parametrize("x_unit, y_unit", [(1, 1), (1, -1), (1e-12, 1e12), (1e12, 1e-12)])
def test_a_line_has_fiellers_interval_in_any_units(x_unit, y_unit):
    d = D.assign(x=D.x * x_unit, y=D.y * y_unit)
    readings, replicates = np.array([300, 10, 100]) * y_unit, [1, 5, 2]
    found = solved(hr.fit("y ~ x", d), readings, replicates=replicates, alpha=0.1)
    pairs = zip(readings, replicates, strict=True)
    close(found, [fieller(d.x, d.y, y, r, alpha=0.1) for y, r in pairs], 1e-11)


def test_standards_far_from_zero():
    found = solved(hr.fit("y ~ x", D.assign(x=D.x + 1e9)), 100)
    close(found[0] - 1e9, fieller(D.x, D.y, 100), atol=1e-5)


def test_a_line_in_logs_over_six_decades():
    d = pd.DataFrame({"x": np.geomspace(1e-3, 1e3, 32)})
    d["y"] = 2 * d.x * np.exp(0.05 * D.z)
    table = hr.calibrate(hr.fit("log(y) ~ log(x)", d), [-6, 7])
    expected = [np.exp(fieller(np.log(d.x), np.log(d.y), y)) for y in (-6, 7)]
    close(table.tidy().iloc[:, 1:], expected, 1e-11)
    assert "Readings are taken as values of log(y)" in table.to_text()


@pytest.mark.parametrize(
    "formula, row, weights, variance",
    [
        ("y ~ 0 + x", lambda x: np.array([x]), "1/x^2", lambda x, y: x**2),
        ("y ~ poly(x, 2)", lambda x: x ** np.arange(3), "1/x", lambda x, y: x),
        ("y ~ x + I(x^2)", lambda x: x ** np.arange(3), "1/y^2", lambda x, y: y**2),
    ],
)
def test_weights_are_followed_along_the_curve(formula, row, weights, variance):
    fitted, half = dense_band(
        row, D.x, D.y, 1 / variance(D.x, D.y), lambda x, y: variance(x, y) / 3
    )
    found = solved(hr.fit(formula, D, weights=weights), [6, 200], replicates=3)

    def root(reading, side):
        return brentq(lambda x: fitted(x) + side * half(x) - reading, 1, 200, xtol=1e-14)

    close(found, [[root(y, side) for side in (0, 1, -1)] for y in (6, 200)], 1e-10)


@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
@pytest.mark.parametrize(
    "formula, options, at",
    [
        ("y ~ bs(x, df=4)", {"weights": "1/x^2"}, None),
        ("y ~ ns(x, 3) + offset(x / 2)", {"variance": hr.PowerVariance("x")}, None),
        ("y ~ x", {"variance": hr.PowerVariance(), "method": "reml"}, None),
        ("y ~ x", {"variance": "~ x", "vcov": "HC3"}, None),
        ("y ~ x", {"variance": hr.GroupVariance("g")}, {"g": "b"}),
        ("y ~ x * g + z + factor(n)", {}, {"g": "b", "z": 0.5, "n": 2}),
        ("y ~ x + I(2 * x) + I(x > 30)", {"loss": "huber"}, None),
        ("y ~ x", {"correlation": hr.AR1(rho=0.3, time="t")}, None),
        ("y ~ x", {"weights": "1/x^2", "vcov": hr.Cluster("n")}, None),
        ("y ~ x", {"weights": "n", "scale": 50}, {"n": 2}),
        ("y ~ x", {"variance": hr.AdditiveVariance("n")}, {"n": 0}),
        ("y ~ x", {"variance": hr.AdditiveVariance("x / 9"), "vcov": "knapp-hartung"}, None),
    ],
)
def test_it_inverts_the_prediction_band(formula, options, at):
    assert_inverts_band(hr.fit(formula, D, **options), [30, 200], at)


@pytest.mark.parametrize(
    "formula, weights, reading",
    [("sqrt(y) ~ sqrt(x)", "1/y", 5), ("I(-1/y) ~ I(1/x)", "y^2", -0.1)],
)
def test_weights_in_y_under_a_transformed_response(formula, weights, reading):
    assert_inverts_band(hr.fit(formula, D, weights=weights), [reading])


@pytest.mark.slow
def test_weights_in_y_under_a_response_that_reads_another_column():
    m = hr.fit("I(y / n) ~ x + n", D.assign(y=D.y * D.n), weights="1/y^2")
    assert_inverts_band(m, [20], {"n": 2})


def test_another_covariance_and_what_it_leaves_alone():
    vcov = hr.PairsBootstrap(99, seed=1, inference="percentile")
    m = hr.fit("y ~ x", D, weights="1/x^2")
    assert_inverts_band(m, [50], vcov=vcov)
    assert "not its quantiles" in hr.calibrate(m, 50, vcov=vcov).to_text()

    with warned("A calibration interval assumes equal variances"):
        table = hr.calibrate(LINE, 50, vcov="HC0")
    assert set(LINE.with_vcov("HC0").cautions) < set(table.cautions)


def test_counts_equal_the_repeated_table():
    repeated = D.loc[D.index.repeat(D.n)]
    found = solved(hr.fit("y ~ x", D, weights=hr.Frequency("n")), 80, replicates=2)
    close(found[0], fieller(repeated.x, repeated.y, 80, 2))


def test_a_known_scale_needs_only_two_standards():
    m = hr.fit("y ~ x", {"x": [0, 1], "y": [0, 1]}, scale=0.01)

    # se² = 0.01·(x² + (1 − x)²), so (x − ½)² = c·(2(x − ½)² + 1.5), where c = 0.01·z².
    c = 0.01 * stats.norm.ppf(0.975) ** 2
    half = np.sqrt(1.5 * c / (1 - 2 * c))
    close(solved(m, 0.5), [[0.5, 0.5 - half, 0.5 + half]])


@pytest.mark.slow
def test_a_dask_fit():
    dask = pytest.importorskip("dask")
    dd = pytest.importorskip("dask.dataframe")
    with dask.config.set(scheduler="synchronous"):
        m = hr.fit("y ~ x + g", dd.from_pandas(D, npartitions=2), weights="1/y^2")
        found = solved(m, 50, at={"g": "b"})
    close(found, solved(hr.fit("y ~ x + g", D, weights="1/y^2"), 50, at={"g": "b"}))


# Curves that turn, jump or end


def test_the_nearest_solution_two_close_ones_a_tangent_and_none():
    m = hr.fit("y ~ x + I(x^2)", D.assign(y=10 - (D.x - 70) ** 2 / 1000 + 0.1 * D.z))
    c, b, a = m.params
    vertex, peak = -b / (2 * a), c - b**2 / (4 * a)

    found, said = doubted(m, [peak - 1e-10, peak, peak + 1e-10, 0, -20])
    assert np.isnan(found[[0, 2]]).all()
    close(found[1, 0], vertex, 1e-6)
    close(found[3:, 0], [np.roots([a, b, c - y]).max() for y in (0, -20)])
    assert "(row 0)" in said["several-solutions"] and "(row 2)" in said["no-solution"]
    assert "reading -20 (row 4) only outside" in said["outside-the-standards"]


def test_the_end_standards_are_within_the_range():
    m = hr.fit("y ~ poly(x, 3)", D.assign(x=D.x - 1))
    close(solved(m, m.predict({"x": [0, 199]}))[:, 0], [0, 199], atol=1e-10)


def test_a_level_stretch_has_several_solutions_and_a_jump_has_none():
    hinge = hr.fit("y ~ pmax(x - 5, 0)", D)
    assert "several-solutions" in doubted(hinge, hinge.params.iloc[0])[1]

    step = hr.fit("y ~ x + I(x > 30)", D)
    assert "no-solution" in doubted(step, step.predict({"x": [30, 30.001]}).mean())[1]


def test_a_narrow_gap_ends_the_stretch():
    """Under 1/(x − c)² the band pinches at c, and there it only just fails to hold the reading."""
    c = 33.3
    d = D.assign(y=0.1 * D.x + 0.3 * (D.x - c) * D.z)
    fitted, half = dense_band(
        lambda x: np.array([1, x]), d.x, d.y, (d.x - c) ** -2, lambda x, y: (x - c) ** 2
    )
    grid = np.linspace(c - 5, c + 5, 1001)
    pinch = min(grid, key=lambda x: fitted(x) + half(x))
    reading = fitted(pinch) + half(pinch) + 1e-8

    found, _ = doubted(hr.fit("y ~ x", d, weights=f"1/(x - {c})^2"), reading)
    end = brentq(lambda x: fitted(x) + half(x) - reading, pinch, found[0, 0], xtol=1e-13)
    assert end - pinch < 0.01
    close(found[0, 1], end)


def test_an_interval_that_does_not_close():
    flat = hr.fit("z ~ x", D)
    found, said = doubted(flat, D.z.mean())
    assert found[0, 1:].tolist() == [-np.inf, np.inf] and "unbounded-interval" in said

    # Far from the standards' mean, Fieller's set is two rays. The estimate lies on one of them.
    reading = D.z.mean() + 10 * np.sign(flat.params["x"])
    found, _ = doubted(flat, reading)
    close(found[0], [*fieller(D.x, D.z, reading)[:2], np.inf])


def test_a_domain_that_ends():
    found, said = doubted(hr.fit("z ~ log(x)", D), D.z.mean())
    assert found[0, 1:].tolist() == [0, np.inf] and "stops being defined" in said["undefined-band"]

    m = hr.fit("y ~ x", D, weights="1/(x - 0.5)")
    found, said = doubted(m, m.predict({"x": [0.501, 0.2]}))
    close([*found[0, :2], found[1, 0]], [0.501, 0.5, 0.2])
    assert np.isnan(found[1, 1:]).all() and "(row 1) is NaN" in said["undefined-band"]


def test_a_blank_among_the_standards():
    d = D.assign(x=D.x - 1, y=2 * (D.x - 1) * (1 + 0.03 * D.z) + 0.02 + 0.001 * D.z)
    assert_inverts_band(hr.fit("y ~ x", d, weights="1/y^2"), [0.021, 50])


def test_a_collinearity_that_the_curve_breaks():
    with warned("collinear"):
        m = hr.fit("y ~ x + u", D.assign(u=2 * D.x))
    assert "not-estimable" in doubted(m, 50, "x", at={"u": 20})[1]


# Arguments, and the table


def test_readings_keep_their_order_and_labels():
    readings = pd.Series([100, None, 20], index=["c", "a", "b"], dtype="Float64")
    table = hr.calibrate(LINE, readings, replicates=pd.Series({"a": 0, "b": 4, "c": 2}))
    tidy = table.tidy()

    assert list(tidy) == ["response", "estimate", "conf_low", "conf_high"]
    assert list(tidy.index) == ["c", "a", "b"] and tidy.loc["a"].isna().all()
    close(tidy.iloc[[0, 2], 1:], [fieller(D.x, D.y, 100, 2), fieller(D.x, D.y, 20, 4)])
    assert [caution.code for caution in table.cautions] == ["missing-reading"]
    assert "missing on row a" in table.to_text()
    assert np.isnan(solved(LINE, np.nan)).all()


def test_every_format(tmp_path):
    with warned("does not close"):
        table = hr.calibrate(hr.fit("z ~ x", D), [D.z.mean(), np.nan])
    for suffix in ("txt", "md", "html", "tex", "typ", "csv"):
        table.save(tmp_path / f"table.{suffix}")
        assert (tmp_path / f"table.{suffix}").stat().st_size > 50
    assert "-inf" in table.to_text() and "Standards: x from 1 to 200" in table.to_text()


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"response": []}, "no readings"),
        ({"response": "y"}, "must be a number"),
        ({"response": D[["y"]]}, "must be a number"),
        ({"response": [[1, 2], [3, 4]]}, "give their mean"),
        ({"response": ["<LOD", 3]}, "must hold numbers"),
        ({"response": [1, np.inf]}, r"inf \(row 1\)"),
        ({"replicates": 0}, "whole number"),
        ({"replicates": [1, 2]}, "2 values for 1 reading"),
        ({"replicates": [1.5]}, "whole numbers"),
        ({"response": pd.Series([9]), "replicates": pd.Series({"a": 1})}, "different labels"),
        ({"variable": "y"}, "They use x"),
        ({"at": {"x": 1}}, "what is solved for"),
        ({"at": {"z": 1}}, "Leave at out"),
        ({"at": "z"}, "must be a dict"),
        ({"alpha": 95}, "alpha"),
    ],
)
def test_bad_arguments(arguments, message):
    with refused(message):
        hr.calibrate(LINE, **{"response": 50} | arguments)


@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
@pytest.mark.parametrize(
    "formula, options, arguments, message",
    [
        ("y ~ 1", {}, {}, "no regressor"),
        ("y ~ x + z", {}, {}, "Name the one to solve for"),
        ("y ~ x + z", {}, {"variable": "x"}, r"at=\{'z': ...\}"),
        ("y ~ x + z", {}, {"at": {"z": [1, 2]}}, "one value"),
        ("y ~ x + z", {}, {"at": {"z": np.nan}}, "a value"),
        ("y ~ x + log(n)", {}, {"at": {"n": 0}}, "check the values in at"),
        ("y ~ x + g", {}, {"at": {"g": "A"}}, "Did you mean 'a'"),
        ("y ~ g", {}, {}, "is a factor"),
        ("y ~ factor(x)", {}, {}, "is a factor"),
        ("y ~ x + lag(z, time=t)", {}, {}, "lag"),
        ("y ~ x | g", {}, {}, r"factor\(\)"),
        ("y ~ x", {"subset": "x == 5"}, {}, "two values or more"),
        ("y ~ x", {"weights": "n"}, {}, "variance of a reading at a new x is unknown"),
        ("y ~ x", {"weights": "n"}, {"at": {"n": 0}}, "positive"),
        ("y ~ x", {"weights": 1 / D.x}, {}, "expression in x"),
        ("y ~ x", {"omega": "x"}, {}, "omega gives it only for the standards"),
        ("y ~ x", {"weights": hr.Sampling("n")}, {}, "Sampling"),
        ("y ~ x", {"variance": hr.GroupVariance("x")}, {}, "none between them"),
        ("y ~ x", {"variance": hr.PowerVariance(D.x.to_numpy())}, {}, "outside its data"),
    ],
)
def test_fits_and_settings_that_are_refused(formula, options, arguments, message):
    m = hr.fit(formula, D, **options)
    with refused(message):
        hr.calibrate(m, 50, **arguments)


def test_the_example():
    names = runpy.run_path(str(ROOT / "examples" / "calibration.py"))
    weighted, unweighted = names["weighted"].tidy(), names["unweighted"].tidy()
    close(weighted.estimate, names["true_conc"], 0.1)

    ratios = (unweighted.conf_high - unweighted.conf_low) / (weighted.conf_high - weighted.conf_low)
    assert ratios["low"] > 5 and ratios["high"] < 0.6
