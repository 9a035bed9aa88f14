"""Kenward and Roger's covariance, against mmrm, the paper's dense formulas, and exact tests."""

import pickle
import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, F, arrays, close, reference_values, refused, sample, seeds, visits, warned
from scipy import stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import hetreg as hr
from hetreg.covariance.kenward_roger import scaled_f

KR = "kenward-roger"
TRIAL = pd.read_csv(ROOT / "tests/reference/trial.csv")
MMRM = reference_values("trial_values.csv")
BY_VISIT = hr.GroupVariance("visit")
STRUCTURES = {
    "us": (hr.Unstructured("visit", "subject"), BY_VISIT),
    "us_by_arm": (hr.Unstructured("visit", "subject", "arm"), hr.GroupVariance(["arm", "visit"])),
    "toep": (hr.Toeplitz("visit", "subject"), None),
    "toeph": (hr.Toeplitz("visit", "subject"), BY_VISIT),
    "cs": (hr.Exchangeable("subject"), None),
    "ar1h": (hr.AR1(time=TRIAL.visit.str[1].astype(int), groups="subject"), BY_VISIT),
}


def codes(m):
    return [caution.code for caution in m.cautions]


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_trial_matches_mmrm(name):
    correlation, variance = STRUCTURES[name]
    m = hr.fit(
        "y ~ baseline + arm * visit", TRIAL, correlation=correlation, variance=variance, vcov=KR
    )
    close([m.llf, *m.params], MMRM[f"{name} fit"], 1e-4)
    close([*m.bse, *m.tidy().df], MMRM[f"{name} coefficients"], 1e-4)

    joint = m.wald_test("arm:visit")
    close([joint.statistic, joint.df_denom], MMRM[f"{name} joint"], 1e-4)
    close(hr.term_tests(m).tidy().p_value.iloc[-1], joint.p_value)

    by_visit = hr.marginal_contrasts(m, "arm", by="visit", average="balanced").tidy()
    close(
        [*by_visit.estimate, *by_visit.std_error, *by_visit.df], MMRM[f"{name} differences"], 1e-4
    )


# The paper's formulas, with dense matrices and the parameters as they are reported


def dense_kenward_roger(x, y, sigma_of, theta, restrictions):
    """V_A, and the F and the df of the test that `restrictions` @ β is 0."""
    inv = np.linalg.inv

    def log_likelihood(at):
        sigma = sigma_of(at)
        z = np.linalg.solve(sigma, x)
        e = y - x @ np.linalg.solve(x.T @ z, z.T @ y)
        logdets = np.linalg.slogdet(sigma)[1] + np.linalg.slogdet(x.T @ z)[1]
        return -(logdets + e @ np.linalg.solve(sigma, e)) / 2

    sizes = 2e-4 * np.maximum(np.abs(theta), 0.1)
    steps = np.diag(sizes)
    signs = list(product([1, -1], repeat=2))
    differences = [
        [sum(s * t * log_likelihood(theta + s * a + t * b) for s, t in signs) for a in steps]
        for b in steps
    ]
    w = inv(-np.array(differences) / (4 * np.outer(sizes, sizes)))
    d_sigma = [(sigma_of(theta + a) - sigma_of(theta - a)) / (2 * a.sum()) for a in steps]

    precision = inv(sigma_of(theta))
    z = precision @ x
    v = inv(x.T @ z)
    p = [z.T @ d @ z for d in d_sigma]
    pairs = list(product(range(len(theta)), repeat=2))
    inner = sum(
        w[i, j] * (z.T @ d_sigma[i] @ precision @ d_sigma[j] @ z - p[i] @ v @ p[j])
        for i, j in pairs
    )
    adjusted = v + 2 * v @ inner @ v

    q = len(restrictions)
    s = [
        restrictions.T @ inv(restrictions @ v @ restrictions.T) @ restrictions @ v @ a @ v
        for a in p
    ]
    a1 = sum(w[i, j] * np.trace(s[i]) * np.trace(s[j]) for i, j in pairs)
    a2 = sum(w[i, j] * np.trace(s[i] @ s[j]) for i, j in pairs)
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = (c / (3 * q + 2 * (1 - g)) for c in (g, q - g, q + 2 - g))
    rho = (1 + c1 * b) * (1 - a2 / q) ** 2 / (q * (1 - c2 * b) ** 2 * (1 - c3 * b))
    df = 4 + (q + 2) / (q * rho - 1)

    estimates = restrictions @ v @ z.T @ y
    wald = estimates @ inv(restrictions @ adjusted @ restrictions.T) @ estimates / q
    return adjusted, wald * df * (1 - a2 / q) / (df - 2), df


def apart(d, name):
    values = d[name].to_numpy()
    return np.abs(values[:, None] - values)


def arma_matrix(d, phi, theta):
    weights = lfilter([1, theta], [1, -phi], np.eye(400)[0])
    acf = np.correlate(weights, weights, "full")[399:]
    return acf[apart(d, "t")] / acf[0]


def spatial_matrix(d, spread, nugget):
    return (1 - nugget) * np.exp(-apart(d, "place") / spread) + nugget * np.eye(len(d))


class Neighbours:
    """A user's own structure, which has only its whitening, and that in an order of its own."""

    columns = ("t",)
    bounds = {"rho": (-0.5, 0.5)}  # noqa: RUF012

    def estimate(self, resid, data):
        return [0.2]

    def decorrelation(self, params, data):
        order = np.argsort(data["t"])
        gaps = np.abs(data["t"][order, None] - data["t"][order])
        lower = np.linalg.cholesky((gaps == 0) + params[0] * (gaps == 1))
        logdet = 2 * np.log(lower.diagonal()).sum()
        return hr.Decorrelation(lambda a: np.linalg.solve(lower, a.T).T, logdet, order)


def scaled(correlation, variances):
    return correlation * np.sqrt(np.outer(variances, variances))


# Each has the arguments, and Σ as a function of the table and the parameters. σ² is the last,
# unless a variance model has it as its intercept.
MODELS = {
    "exponential variance": (
        {"variance": "~ z", "weights": "w"},
        lambda d, p: np.diag(np.exp(p[0] + p[1] * d.z) / d.w),
    ),
    "power variance": (
        {"variance": hr.PowerVariance("x")},
        lambda d, p: np.diag(np.exp(p[0]) * d.x ** p[1]),
    ),
    "AR1 with a variance": (
        {"correlation": hr.AR1(time="t"), "variance": hr.PowerVariance("x")},
        lambda d, p: scaled(p[2] ** apart(d, "t"), np.exp(p[0]) * d.x ** p[1]),
    ),
    "a known correlation": (
        {"correlation": hr.AR1(0.4, time="t"), "variance": hr.PowerVariance("x")},
        lambda d, p: scaled(0.4 ** apart(d, "t"), np.exp(p[0]) * d.x ** p[1]),
    ),
    "continuous AR1": (
        {"correlation": hr.AR1(time="when", groups="subject", continuous=True)},
        lambda d, p: p[1] * p[0] ** apart(d, "when") * (apart(d, "subject") == 0),
    ),
    "ARMA with gaps": (
        {"correlation": hr.ARMA(1, 1, time="t")},
        lambda d, p: p[2] * arma_matrix(d, p[0], p[1]),
    ),
    "ARMA": (
        {"correlation": hr.ARMA(1, 1, time="rank")},
        lambda d, p: p[2] * arma_matrix(d.assign(t=d["rank"]), p[0], p[1]),
    ),
    "exchangeable": (
        {"correlation": hr.Exchangeable("subject"), "weights": "w"},
        lambda d, p: scaled(p[0] ** (apart(d, "t") > 0) * (apart(d, "subject") == 0), p[1] / d.w),
    ),
    "Toeplitz": (
        {"correlation": hr.Toeplitz("visit", "subject")},
        lambda d, p: (
            p[3] * toeplitz([1, *p[:3]])[np.ix_(d.visit, d.visit)] * (apart(d, "subject") == 0)
        ),
    ),
    "spatial, with ties": (
        {"correlation": hr.Spatial(["place"], nugget=True)},
        lambda d, p: p[2] * spatial_matrix(d, p[0], p[1]),
    ),
    "a user's own": (
        {"correlation": Neighbours()},
        lambda d, p: p[1] * ((apart(d, "t") == 0) + p[0] * (apart(d, "t") == 1)),
    ),
}


def estimated(m):
    table = m.structure_table().tidy()
    params = table.estimate[table.std_error.notna()].tolist()
    return np.array(params if "Intercept" in m.variance_params else [*params, m.scale])


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("name", MODELS)
def test_every_error_model_follows_the_dense_formulas(name, seed):
    d = visits(seed, subjects=18)
    d = d.assign(place=d.t // 2, rank=d.t.rank().astype(int))
    arguments, sigma_of = MODELS[name]
    m = hr.fit(F, d, method="reml", vcov=KR, **arguments)

    adjusted, f, df = dense_kenward_roger(
        *arrays(d), lambda p: sigma_of(d, p), estimated(m), np.eye(3)[1:]
    )
    classical = m.cov_params("classical").to_numpy()
    std_errors = np.sqrt(classical.diagonal())

    # The adjustment alone is compared, since it is small beside V.
    ours, theirs = (
        (v - classical) / np.outer(std_errors, std_errors) for v in (m.cov_params(), adjusted)
    )
    assert theirs.diagonal().max() > 1e-3
    close(ours, theirs, 1e-3, atol=1e-5)

    joint = m.wald_test("x = 0, z = 0")
    close([joint.statistic, joint.df_denom], [f, df], 1e-3)
    close(m.tidy().df, m.tidy("satterthwaite").df)


def studies(spread):
    d = sample(14, seed=3)
    return d.assign(
        v=d.w**3, y=np.random.default_rng(1).normal(size=14) * np.sqrt(d.w**3 * 0.3 + spread)
    )


def test_a_meta_regression_has_tau2_alone():
    d = studies(4)
    m = hr.fit(F, d, variance=hr.AdditiveVariance("v"), vcov=KR)
    adjusted, f, df = dense_kenward_roger(
        *arrays(d), lambda p: np.diag(d.v + p[0]), m.variance_params.to_numpy(), np.eye(3)[1:]
    )
    joint = m.wald_test("x = 0, z = 0")
    close(m.cov_params(), adjusted, 1e-6)
    close([joint.statistic, joint.df_denom], [f, df], 1e-5)
    assert "few-studies" not in codes(m)


def test_a_tau2_of_zero_is_held_there_with_a_caution():
    m = hr.fit(F, studies(0), variance=hr.AdditiveVariance("v"), vcov=KR)
    assert m.variance_params["tau2"] == 0
    close(m.conf_int(), m.with_vcov("classical").conf_int())
    close(m.wald_test("x = 0, z = 0").p_value, m.wald_test("x = 0, z = 0", test="chi2").p_value)
    assert "knapp-hartung" in m.cautions[0]


def test_absorbed_effects_equal_their_dummies(d):
    options = {"variance": "~ x", "method": "reml", "vcov": KR}
    absorbed = hr.fit("y ~ x + z | firm", d, **options)
    in_dummies = hr.fit("y ~ x + z + factor(firm)", d, **options)
    close(absorbed.tidy()[["std_error", "df"]], in_dummies.tidy()[["std_error", "df"]][1:3], 1e-5)

    tests = [m.wald_test("x = 0, z = 0") for m in (absorbed, in_dummies)]
    close(*([test.statistic, test.df_denom] for test in tests), 1e-5)


def test_a_confidence_band_is_that_of_its_contrast(d):
    m = hr.fit(F, d[:30], variance="~ x", method="reml", vcov=KR)
    band = m.predict_interval(pd.DataFrame({"x": [50], "z": [2]})).iloc[0]

    contrast = np.array([1, 50, 2])
    df = m.wald_test("Intercept + 50 * x + 2 * z = 0").df_denom
    close(band.std_error**2, contrast @ m.cov_params() @ contrast)
    close(band.upper - band.fit, stats.t.ppf(0.975, df) * band.std_error)
    close(pickle.loads(pickle.dumps(m)).tidy().df, m.tidy().df)


# Where the test is exact


@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
@pytest.mark.parametrize("n_subjects", [5, 6, 7, 20])
def test_complete_data_give_hotellings_test(n_subjects):
    wide = np.random.default_rng(4).normal(size=(n_subjects, 4)).cumsum(axis=1)
    subject, visit = np.indices(wide.shape).reshape(2, -1)
    d = {"y": wide.ravel(), "subject": subject, "visit": visit}
    free = {"correlation": hr.Unstructured("visit", "subject"), "variance": BY_VISIT}
    test = hr.fit("y ~ factor(visit)", d, vcov=KR, **free).wald_test("factor(visit)")

    changes = np.diff(wide)
    t_squared = n_subjects * changes.mean(0) @ np.linalg.solve(np.cov(changes.T), changes.mean(0))
    df = n_subjects - 3
    close([test.statistic, test.df_denom], [t_squared * df / (3 * (n_subjects - 1)), df], 1e-4)


def test_a_balanced_design_gives_the_anova_of_the_means():
    subject, _ = np.divmod(np.arange(5 * 6), 6)
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"y": rng.normal(size=30) + rng.normal(size=5)[subject], "subject": subject})
    d["arm"] = np.array(list("aabbc"))[subject]
    m = hr.fit("y ~ arm", d, correlation=hr.Exchangeable("subject"), vcov=KR)

    means = d.groupby(["arm", "subject"]).y.mean()
    expected = stats.f_oneway(*(means[arm] for arm in "abc"))
    test = m.wald_test("arm")
    close([test.statistic, test.df_denom, test.p_value], [expected[0], 2, expected[1]], 1e-4)


def test_a_joint_test_with_no_mean_to_match_is_doubted_or_refused():
    with refused("too few df"):
        scaled_f(a1=0.5, a2=1.94, q=2)

    d = pd.DataFrame({"y": [1, 3, 4, 3, 9, 5, 6, 8.0], "g": list("aaabbbcc")})
    with warned("fewer than 10 rows"):
        m = hr.fit("y ~ g", d, variance=hr.GroupVariance("g"), method="reml", vcov=KR)
    for result in [m.wald_test("g"), m.summary(), hr.anova(m), hr.compare([m], stats=["fvalue"])]:
        assert any("F test of 2 restrictions" in text for text in result.cautions)


# Refusals, cautions and size


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ({}, "estimates neither"),
        ({"correlation": hr.AR1(0.5)}, "estimates neither"),
        ({"loss": "huber"}, "estimates neither"),
        ({"variance": "~ x"}, "method='reml'.*'twostep'"),
        ({"correlation": hr.AR1(), "method": "ml"}, "method='reml'.*'ml'"),
        ({"weights": hr.Frequency("1 + t % 2")}, "kenward-roger"),
    ],
)
def test_it_needs_reml(d, arguments, match):
    with refused(match):
        hr.fit(F, d, vcov=KR, **arguments)


def test_small_sample_does_not_wrap_it():
    with refused("not a classical"):
        hr.SmallSample(KR)


def test_the_cautions_point_to_it_and_it_silences_them():
    d = visits(1, subjects=10, times=6)
    m = hr.fit(F, d, correlation=hr.Toeplitz("visit", "subject"))
    for vcov in ["classical", "satterthwaite"]:
        assert "noisy-correlation" in codes(m.with_vcov(vcov))
        assert all('Use vcov="kenward-roger"' in text for text in m.with_vcov(vcov).cautions)

    assert not m.with_vcov(KR).cautions
    close(m.predicted_coverage(KR), 0.95)
    assert 'method="reml" with vcov="kenward-roger"' in m.update(method="ml").cautions[0]
    assert not m.update(data=visits(1, subjects=80, times=6)).cautions


def test_it_silences_the_caution_of_noisy_weights():
    m = hr.fit(F, sample(24, seed=2), variance="~ x + z + w", method="reml")
    assert any("kenward-roger" in text for text in m.cautions if text.code == "noisy-weights")
    assert "noisy-weights" not in codes(m.with_vcov(KR))


class Autoregression:
    """A user's own structure that forms no matrix."""

    columns = ()
    bounds = {"rho": (-1, 1)}  # noqa: RUF012

    def __init__(self, n):
        self.n = n

    def estimate(self, resid, data):
        return [0.3]

    def decorrelation(self, params, data):
        (rho,) = params

        def whiten(a):
            return np.hstack([a[:, :1], (a[:, 1:] - rho * a[:, :-1]) / np.sqrt(1 - rho**2)])

        return hr.Decorrelation(whiten, (self.n - 1) * np.log(1 - rho**2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "correlation",
    [hr.AR1(), hr.ARMA(1, 1), hr.Exchangeable("t % 3"), Autoregression(4000)],
    ids=["AR1", "ARMA", "exchangeable", "own"],
)
def test_it_forms_no_square_matrix(correlation):
    m = hr.fit(F, sample(4000), correlation=correlation)
    tracemalloc.start()
    try:
        std_errors = m.with_vcov(KR).bse
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

    assert peak < 8 * 4000**2 / 2
    assert (std_errors >= m.bse).all()
