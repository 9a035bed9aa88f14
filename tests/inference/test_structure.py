"""The error model as a result: its intervals, and the df that follow from them."""

import io
import pickle
import sys
import time
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import F, arrays, close, refused, sample, seeds, visits, warned
from scipy import stats
from scipy.special import expit, logit

import hetreg as hr

D = visits(1, 30)
Z = stats.norm.ppf(0.975)
EYE = np.eye(len(D))
VISIT = D.visit.to_numpy()

# For each pair of rows.
SAME_SUBJECT = D.subject.to_numpy()[:, None] == D.subject.to_numpy()
TIME_APART = abs(D.when.to_numpy()[:, None] - D.when.to_numpy())
VISITS_APART = abs(VISIT[:, None] - VISIT)


class LinearSD:
    formula = "~ x"

    def estimate(self, data):
        return dict(zip("ab", np.linalg.lstsq(data.z, abs(data.resid), rcond=None)[0], strict=True))

    def variance(self, params, data):
        return (data.z @ params) ** 2


class Alike:
    columns, bounds = ("subject",), {"share": (0, 1)}

    def estimate(self, resid, data):
        return [0.3]

    def decorrelation(self, params, data):
        lower = np.linalg.cholesky(params[0] * SAME_SUBJECT + (1 - params[0]) * EYE)
        return hr.Decorrelation(
            lambda a: np.linalg.solve(lower, a.T).T, 2 * np.log(lower.diagonal()).sum()
        )


def scaled(variances, correlation=EYE):
    root = np.sqrt(np.asarray(variances))
    return root * correlation * root[:, None]


def unstructured(p):
    matrix = np.zeros((4, 4))
    matrix[np.triu_indices(4, 1)] = p
    return SAME_SUBJECT * (matrix + matrix.T + np.eye(4))[np.ix_(VISIT, VISIT)]


def with_nugget(nugget, shape):
    return (1 - nugget) * SAME_SUBJECT * shape + nugget * EYE


# Each has the arguments, and Var(e) from the table's parameters. σ² follows those if they lack it.
MODELS = {
    "exp": ({"variance": "~ x", "weights": "w"}, lambda p: scaled(np.exp(p[0] + p[1] * D.x) / D.w)),
    "linear": ({"variance": hr.LinearVariance("~ x")}, lambda p: scaled(p[0] + p[1] * D.x)),
    "index": (
        {"variance": hr.IndexVariance("~ x", lambda u: 1 + u)},
        lambda p: p[1] * scaled(1 + p[0] * D.x),
    ),
    "own variance": ({"variance": LinearSD()}, lambda p: scaled((p[0] + p[1] * D.x) ** 2)),
    "own correlation": ({"correlation": Alike()}, lambda p: p[1] * with_nugget(1 - p[0], 1)),
    "exchangeable": (
        {"correlation": hr.Exchangeable("subject"), "weights": "w"},
        lambda p: p[1] * scaled(1 / D.w, with_nugget(1 - p[0], 1)),
    ),
    "exchangeable and power": (
        {"correlation": hr.Exchangeable("subject"), "variance": hr.PowerVariance("x")},
        lambda p: scaled(np.exp(p[0]) * D.x ** p[1], with_nugget(1 - p[2], 1)),
    ),
    "ar1 and groups": (
        {
            "correlation": hr.AR1(time="visit", groups="subject"),
            "variance": hr.GroupVariance("visit"),
        },
        lambda p: scaled(p[VISIT], SAME_SUBJECT * p[4] ** VISITS_APART),
    ),
    "ma": (
        {"correlation": hr.ARMA(0, 1, "visit", "subject")},
        lambda p: p[1] * (EYE + SAME_SUBJECT * (VISITS_APART == 1) * p[0] / (1 + p[0] ** 2)),
    ),
    "continuous": (
        {"correlation": hr.AR1(time="when", groups="subject", continuous=True)},
        lambda p: p[1] * SAME_SUBJECT * p[0] ** TIME_APART,
    ),
    "unstructured": (
        {"correlation": hr.Unstructured("visit", "subject")},
        lambda p: p[6] * unstructured(p[:6]),
    ),
    "shared places": (
        {"correlation": hr.Spatial("visit // 2", nugget=True, groups="subject"), "variance": "~ x"},
        lambda p: scaled(
            np.exp(p[0] + p[1] * D.x),
            with_nugget(p[3], np.exp(-abs(VISIT[:, None] // 2 - VISIT // 2) / p[2])),
        ),
    ),
}


class DenseFit(NamedTuple):
    loglik: float
    """With only β profiled out."""
    variances: np.ndarray
    """Of the coefficients."""


def dense_gls(covariance, restricted):
    x, y = arrays(D)
    inverse = np.linalg.inv(covariance)
    v = np.linalg.inv(x.T @ inverse @ x)
    e = y - x @ v @ x.T @ inverse @ y

    logdet = np.linalg.slogdet(covariance)[1]
    if restricted:
        logdet -= np.linalg.slogdet(v)[1]
    return DenseFit(-(logdet + e @ inverse @ e) / 2, np.diag(v))


def second_differences(f, steps):
    """s_i'Hs_j for the rows s of `steps`, where H is the Hessian of f at 0."""
    at_zero = f(0)
    along_one = [f(s) + f(-s) for s in steps]

    hessian = np.zeros(steps.shape)
    for i in range(len(steps)):
        for j in range(i + 1):
            along_both = f(steps[i] + steps[j]) + f(-steps[i] - steps[j])
            difference = along_both - along_one[i] - along_one[j] + 2 * at_zero
            hessian[i, j] = hessian[j, i] = difference / 2
    return hessian


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", MODELS)
def test_errors_and_df_follow_from_the_dense_information(name, method):
    arguments, covariance = MODELS[name]
    restricted = method == "reml"
    m = hr.fit(F, D, method=method, vcov="satterthwaite", **arguments)
    table = m.structure_table().tidy()

    optimum = table.estimate.to_numpy(copy=True)
    has_scale_among_params = table.term.isin(["Intercept", "a", "0"]).any()
    if not has_scale_among_params:
        optimum = np.append(optimum, 1.0)
    # The fit's s² divides by n − k, and the ML estimate by n.
    sigma2 = m.scale if restricted else m.scale * m.df_resid / m.nobs

    def shifted(step):
        return dense_gls(sigma2 * covariance(optimum + step), restricted)

    # The estimates are a maximum.
    steps = np.diag(5e-4 * np.append(table.std_error, 0.1)[: len(optimum)])
    gradient = [(shifted(s).loglik - shifted(-s).loglik) / 1e-3 for s in steps]
    close(gradient, np.zeros(len(optimum)), atol=1e-5)

    # Their covariance is the inverse of the information, here in units of the steps.
    steps *= 10
    inverse = np.linalg.inv(-second_differences(lambda step: shifted(step).loglik, steps))
    close(table.std_error, np.sqrt(np.diag(steps @ inverse @ steps))[: len(table)], 2e-3)

    # Satterthwaite's df are 2v²/(g'Ag), for the gradient g of a coefficient's variance v.
    g = np.array([(shifted(s).variances - shifted(-s).variances) / 2 for s in steps])
    close(m.tidy().df, 2 * shifted(0).variances ** 2 / np.diag(g.T @ inverse @ g), 2e-3)
    close(m.bse, m.with_vcov("classical").bse)


@pytest.mark.parametrize(
    ("name", "term", "link", "back"),
    [
        ("exp", "x", lambda v: v, lambda v: v),
        ("ma", "ma1", lambda v: v, lambda v: v),
        ("ar1 and groups", "2", np.log, np.exp),
        ("ar1 and groups", "rho", np.arctanh, np.tanh),
        ("shared places", "range", np.log, np.exp),
        ("shared places", "nugget", logit, expit),
        ("continuous", "rho", logit, expit),
        ("own correlation", "share", logit, expit),
    ],
)
def test_an_interval_is_normal_on_its_own_scale(name, term, link, back):
    m = hr.fit(F, D, method="reml", **MODELS[name][0])
    row = m.structure_table(0.1).tidy().set_index("term").loc[term]
    slope = (link(row.estimate + 1e-6) - link(row.estimate - 1e-6)) / 2e-6
    margin = stats.norm.ppf([0.05, 0.95]) * row.std_error * slope
    close([row.conf_low, row.conf_high], back(link(row.estimate) + margin), 1e-6)


def test_two_groups_give_welchs_test(d):
    m = hr.fit("y ~ I(x > 45)", d, variance=hr.GroupVariance("x > 45"), method="reml")
    welch = stats.ttest_ind(d.y[d.x > 45], d.y[d.x <= 45], equal_var=False)
    close(m.tidy("satterthwaite").iloc[1][["statistic", "p_value"]], welch[:2], 1e-5)


def test_units_and_offsets_change_nothing():
    arguments = {
        "variance": "~ x",
        "correlation": hr.Exchangeable("subject"),
        "vcov": "satterthwaite",
    }
    a, b = (
        hr.fit(F, rows, **arguments) for rows in (D, D.eval("y = y * 1e30").eval("z = z + 1e7"))
    )
    close(b.structure_table().tidy().std_error, a.structure_table().tidy().std_error, 1e-5)
    close(b.tidy().df[1:], a.tidy().df[1:], 1e-4)


def test_absorbed_effects_have_the_errors_of_dummies():
    a, b = (
        hr.fit(f"{F} {effects}", D, variance="~ x", method="reml", vcov="satterthwaite")
        for effects in ("| visit", "+ factor(visit)")
    )
    close(a.structure_table().tidy().std_error, b.structure_table().tidy().std_error, 1e-5)
    close(a.tidy().df, b.tidy().df[1:3], 1e-5)


def test_two_step_errors_are_those_of_the_regression(d):
    table = hr.fit(F, d, variance="~ x + w").structure_table()
    regression = hr.fit("log(e^2) ~ x + w", d.assign(e=hr.fit(F, d).resid)).tidy()
    close(table.tidy().iloc[:, 2:], regression[["estimate", "std_error", "conf_low", "conf_high"]])
    assert "intercept is not the log" in str(table)


@pytest.mark.parametrize(
    ("arguments", "lacking", "why"),
    [
        ({"variance": hr.GroupVariance("g")}, ["a", "b", "c"], "method='reml' gives"),
        (
            {"variance": hr.PowerVariance("x"), "method": "iterated"},
            ["Intercept", "power"],
            "moment",
        ),
        ({"variance": "~ x", "correlation": hr.AR1(), "method": "twostep"}, ["rho"], "moment"),
        ({"correlation": hr.AR1(0.3)}, ["rho"], "Given: rho"),
        (
            {"variance": hr.PowerVariance("x", 1), "correlation": hr.AR1()},
            ["power"],
            "Given: power",
        ),
        ({"correlation": hr.Spatial("t", nugget=True, range=3)}, ["range"], "Given: range"),
        ({"correlation": hr.Spatial("t", nugget=True, range=0.7)}, ["range", "nugget"], "edge"),
        ({"variance": hr.RandomCoefficients("~ I(x > 30)"), "method": "ml"}, [], "information"),
        ({}, [], "no variance model"),
    ],
)
def test_what_has_no_error_is_nan_with_the_reason(d, arguments, lacking, why):
    m = hr.fit(F, d, **arguments)
    table = m.structure_table()
    tidy = table.tidy()
    assert tidy.term[tidy.std_error.isna()].tolist() == lacking and why in str(table)
    assert tidy.conf_low.isna().equals(tidy.std_error.isna())
    assert tidy.estimate.tolist() == [*m.variance_params, *m.correlation_params]


def test_a_fit_that_did_not_converge_has_no_intervals(d):
    with warned("did not converge"):
        m = hr.fit(F, d, variance="~ x + z + w", method="ml", max_iter=1)
    assert m.structure_table().tidy().std_error.isna().all()
    assert "no clear maximum" in str(m.summary()) and "Caution" in str(m.structure_table())
    with refused("clear maximum"):
        m.tidy("satterthwaite")


@pytest.mark.parametrize("arguments", [{}, {"variance": "~ x"}, {"loss": "huber"}])
def test_satterthwaite_needs_a_likelihood(d, arguments):
    with refused(r"method='reml'.*HC\('HC3'"):
        hr.fit(F, d, vcov="satterthwaite", **arguments)


def test_the_summary_shows_the_panel_in_every_format(d):
    d["<b>"] = d.x
    m = hr.fit(F, d, variance="~ `<b>`", correlation=hr.AR1())
    table = m.summary(digits=6)
    error = m.structure_table().tidy().std_error.iloc[-1]
    for text in (table.to_text(), table.to_markdown(), table.to_html(), table.to_latex()):
        assert "Correlation: AR1" in text and f"{error:.6g}" in text
        assert ("<b>" in text) == (text == table.to_text())
    assert table.tidy().equals(m.tidy())
    assert str(pickle.loads(pickle.dumps(m)).summary(digits=6)) == str(table)


def test_a_summary_leaves_many_parameters_to_their_own_table():
    m = hr.fit(F, sample(500), variance=hr.GroupVariance("t % 41"))
    assert "structure_table() for 41 parameters" in str(m.summary())
    assert len(m.structure_table().tidy()) == 41


def test_the_residual_sd_is_in_the_units_of_y(d):
    m = hr.fit(F, d, variance=hr.GroupVariance("g"), method="reml")
    low, high = np.sqrt(m.variance_params.agg(["min", "max"]))
    assert f"Residual sd = {low:.3f} to {high:.3f}," in str(m.summary())
    assert "R-squared (whitened)" in str(m.summary())
    ols = hr.fit(F, d)
    assert f"Residual sd = {ols.scale**0.5:.3f}," in str(ols.summary())
    assert "whitened" not in str(ols.summary())


def test_doubts_about_the_intervals(d):
    arguments = {"variance": "~ x", "method": "reml"}
    assert "Caution" not in str(hr.fit(F, d, **arguments).structure_table())
    heavy = d.assign(y=np.random.default_rng(0).standard_t(2, len(d)))
    assert "kurtosis" in str(hr.fit(F, heavy, **arguments).structure_table())
    clustered = hr.fit(F, d, vcov=hr.Cluster("firm"), **arguments)
    assert "ignore the fit's clusters of firm" in " ".join(str(clustered.summary()).split())
    modelled = hr.fit(F, d, vcov=hr.Cluster("firm"), correlation=hr.Exchangeable("firm"))
    assert "Caution" not in str(modelled.structure_table())


def test_a_long_search_shows_progress(d, monkeypatch):
    screen = io.StringIO()
    clock = iter(range(0, 10**6, 2))
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    hr.fit(F, d, correlation=hr.AR1())
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    hr.fit(F, d, correlation=hr.AR1(), method="ml")
    assert "ML: " in screen.getvalue()


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.slow
@pytest.mark.monte_carlo
def test_the_intervals_cover_and_the_ratio_holds_its_size(seed):
    rng = np.random.default_rng(seed)
    subject, visit = np.divmod(np.arange(120), 3)
    truth = np.array([0, 0, 0.5])

    covered, p_values = [], []
    for _ in range(150):
        y = (rng.normal(size=40)[subject] + rng.normal(size=120)) / 2**0.5
        d = pd.DataFrame({"y": y, "x": visit - 1.0, "subject": subject})
        small, large = (
            hr.fit("y ~ x", d, correlation=hr.Exchangeable("subject"), variance=variance)
            for variance in (None, "~ x")
        )
        table = large.structure_table(0.2).tidy()
        covered.append((table.conf_low < truth) & (truth < table.conf_high))
        p_values.append(hr.lr_test(small, large).p_value)
    # 80% intervals, because a wrong width shows sooner there. The Monte Carlo error is 0.033.
    close(np.mean(covered, axis=0), 0.8, atol=0.11)
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
