"""Random frames and strings end in the clean result or a HetregError, and nothing else."""

import contextlib
import random
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import COVARIANCES, ESTIMATORS, same, sample, seeds

import hetreg as hr


@contextlib.contextmanager
def only_our_own_complaints(context):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", hr.HetregWarning)
        try:
            yield
        except hr.HetregError:
            pass
        except Exception as error:
            raise AssertionError(context) from error


NUMBERS = ["float64", "float32", "Int16", "Float64", "int8[pyarrow]", "double[pyarrow]", object]
TEXT = [object, "string", "string[pyarrow]", "category"]


@pytest.mark.parametrize("seed", seeds(60, quick=30))
def test_a_disguised_frame_gives_the_clean_result(seed):
    rng, pick = np.random.default_rng(seed), random.Random(seed).choice
    d = sample(100, seed)
    for name in ("y", "x", "g"):
        d[name] = d[name].mask(rng.random(100) < 0.04)
    disguised = d.astype(
        {"x": pick(NUMBERS), "firm": pick(NUMBERS), "t": pick(NUMBERS), "g": pick(TEXT)}
    )
    disguised["z"] = pick([d.z, d.z.map(Decimal)])
    disguised.index = pick(
        [
            d.index,
            rng.integers(9, size=100),
            d.g.astype(str),
            pd.MultiIndex.from_frame(d[["firm", "w"]]),
        ]
    )
    disguised = disguised.iloc[rng.permutation(100), rng.permutation(d.shape[1])]
    arguments = ESTIMATORS[pick(list(ESTIMATORS))]
    vcov = COVARIANCES[pick([v for v in COVARIANCES if v not in ("pairs", "wild", "two-way")])]
    with warnings.catch_warnings():
        # On a few seeds the likelihood has no maximum, and both fits must say so.
        warnings.filterwarnings("ignore", "The fit did not converge", hr.HetregWarning)
        odd, clean = (
            hr.fit("y ~ x + I(x^2) + g + z", rows, vcov=vcov, **arguments)
            for rows in (disguised, d.dropna())
        )
    assert odd.converged == clean.converged
    same(odd, clean, rtol=1e-5)


def awkward_column(rng, n):
    return [
        rng.normal(size=n),
        rng.normal(size=n),
        rng.uniform(1, 2, n),
        rng.integers(3, size=n),
        rng.permutation(n),
        np.ones(n),
        np.arange(n) == 0,
        np.exp(30 * rng.normal(size=n)),
        np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n)),
        rng.choice(["a", "b", "1,5"], n),
        pd.date_range("2020-01-01", periods=n),
    ][rng.integers(11)]


AFTERWARDS = [
    lambda m, d: [
        m.summary().to_latex(),
        repr(m),
        m.cautions,
        m.glance(),
        m.cov_params(),
        m.scores,
    ],
    lambda m, d: [
        m.augment(),
        m.residuals("studentized"),
        m.sigma2("standardized"),
        str(hr.anova(m)),
    ],
    lambda m, d: m.predict_interval(d, "prediction"),
    lambda m, d: str(hr.compare(m, ["HC1", hr.PairsBootstrap(19, 1, inference="bca")])),
    lambda m, d: str(hr.wild_test(m, "x", reps=19, seed=1)),
    lambda m, d: str(hr.permutation_test(m, "x", reps=19, seed=1)),
    lambda m, d: str(hr.coverage_study(m, ["HC3", hr.HAC()], reps=3, seed=1)),
    lambda m, d: hr.delta_method(m, "1 / x"),
    lambda m, d: str(hr.calibrate(m, 40.0, "x", at={"g": "a"})),
    lambda m, d: [str(hr.term_tests(m)), hr.term_tests(m, 3)],
    lambda m, d: str(hr.marginal_slopes(m, "x", by="g")),
    lambda m, d: str(hr.marginal_contrasts(m, "g", average="balanced", adjust="holm")),
    *[
        lambda m, d, test=test: str(test(m))
        for test in (
            hr.Fit.structure_table,
            hr.breusch_pagan,
            hr.white_test,
            hr.goldfeld_quandt,
            hr.breusch_godfrey,
            hr.durbin_watson,
            lambda m: hr.wooldridge_test(m, "t % 2"),
        )
    ],
]
MORE_ESTIMATORS = [
    {"variance": hr.PowerVariance(), "method": "reml"},
    {"variance": hr.LinearVariance(), "method": "ml"},
    {"variance": hr.RandomCoefficients()},
    {"variance": hr.IndexVariance()},
    {"correlation": hr.Exchangeable("firm")},
    {"correlation": hr.Unstructured("t % 2", "t // 2"), "variance": hr.GroupVariance("t % 2")},
    {"correlation": hr.AR1(time="z", groups="g", continuous=True), "vcov": "satterthwaite"},
    {"correlation": hr.Toeplitz("t % 3", "t // 3"), "vcov": "kenward-roger"},
    {"variance": "~ z", "method": "reml", "vcov": "kenward-roger"},
    {"correlation": hr.Spatial("x", nugget=True, groups="g", range=9), "method": "ml"},
    {"correlation": hr.ARMA(2, 0, groups="g"), "method": "twostep"},
    {"correlation": hr.Spatial(["x", "z"], "gaussian", nugget=True), "method": "twostep"},
    {"weights": hr.Frequency("t % 3")},
    {"weights": hr.Sampling("w")},
    {"weights": "w", "scale": 2},
    {"variance": hr.AdditiveVariance("w")},
]
MIN_FITS = 3


@pytest.mark.parametrize("call", AFTERWARDS)
def test_an_ordinary_frame_is_refused_nothing(call):
    """The control for the awkward frames, where any HetregError counts as an answer."""
    d = sample(45)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hr.HetregWarning)
        assert len(call(hr.fit("y ~ x * g", d), d)) > 0


@pytest.mark.parametrize("seed", seeds(4, quick=2))
def test_awkward_frames(seed):
    formulas = ["y ~ x", "y ~ x + z", "y ~ 0 + x", "y ~ x * g", "y ~ 1", "y ~ i(g, x)"]
    try_awkward_frames(seed, [4, 5, 8, 30], formulas, [*ESTIMATORS.values(), *MORE_ESTIMATORS])


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(2))
def test_awkward_panels(seed):
    formulas = ["y ~ x | g", "y ~ x + z | firm + g", "y ~ x | g^firm + w + z", "y ~ 1 | g + firm"]
    formulas += ["y ~ x | g[z]", "y ~ x | g[t] + firm[z]"]
    estimators = [
        arguments
        for arguments in (*ESTIMATORS.values(), *MORE_ESTIMATORS)
        if arguments.keys().isdisjoint(["omega", "correlation", "loss"])
    ]
    more = [lambda m, d: [m.fixed_effects, m.predict(d), hr.anova(hr.fit("y ~ 1 | g", d), m)]]
    try_awkward_frames(seed, [5, 8, 26, 45], formulas, estimators, more)


def try_awkward_frames(seed, sizes, formulas, estimators, more=()):
    rng, pick = np.random.default_rng(seed), random.Random(seed).choice
    n_fitted = n_answered = 0
    for trial in range(200):
        if trial >= 25 and n_fitted >= MIN_FITS:
            break

        d = sample(pick(sizes), trial)
        for name in rng.choice(list(d), pick([1, 2, 3])):
            d[name] = awkward_column(rng, len(d))
        formula, arguments, vcov = map(pick, (formulas, estimators, list(COVARIANCES.values())))
        if arguments.get("method") in ("ml", "reml"):  # each replicate of a hopeless fit runs out
            arguments = arguments | {"max_iter": 25}
        context, m = (seed, trial, formula, arguments, vcov), None
        with only_our_own_complaints(context):
            m = hr.fit(formula, d, **arguments)
            m = m.with_vcov(vcov)
        if m is None:
            continue

        n_fitted += 1
        for call in (*AFTERWARDS, *more):
            with only_our_own_complaints(context):
                call(m, d)
                n_answered += 1

    # Refusing everything would also raise nothing but HetregError.
    assert n_fitted >= MIN_FITS
    assert n_answered >= 2 * n_fitted


def nonsense(pick, operands, operators, calls, depth=3):
    """Mostly well formed, so that it reaches past the parser."""
    shape = pick(range(8)) if depth else 0
    if shape < 2:
        return pick(operands)
    a, b = (nonsense(pick, operands, operators, calls, depth - 1) for _ in range(2))
    forms = [f"{a} {pick(operators)} {b}"] * 3 + [
        f"({a})",
        f"{pick(calls)}({a})",
        f"{pick(calls)}({a}, {b})",
    ]
    text = forms[shape - 2]
    at = pick(range(len(text)))
    return text if pick(range(15)) else text[:at] + pick("()[]{}`'\"~,.$#\\\n\0é-") + text[at + 1 :]


@pytest.mark.parametrize("seed", seeds(4, quick=1))
def test_random_formulas(d, seed):
    pick, fitted = random.Random(seed).choice, 0
    operands = [*d, *d, ".", "0", "1", "2", "'a'", "TRUE", "`x`", "np", "x.mean"]
    operators = [*"+++--**::/^>&|=", "%in%", "%%", "=="]
    calls = [
        "I",
        "I",
        "log",
        "sqrt",
        "scale",
        "poly",
        "bs",
        "ns",
        "C",
        "factor",
        "relevel",
        "offset",
        "ifelse",
        "c",
        "np.exp",
        "round",
        "cr",
        "lag",
        "diff",
    ]
    for _ in range(400):
        text = nonsense(pick, operands, operators, calls)
        for arguments in ({"formula": f"y ~ {text}"}, {"formula": f"{text} ~ x", "weights": text}):
            with only_our_own_complaints(arguments):
                m = hr.fit(data=d, **arguments)
                assert m.params.notna().any() or m.fixed_effects
                np.testing.assert_allclose(
                    m.predict(d).loc[m.resid.index], m.fittedvalues, 1e-6, 1e-6
                )
                fitted += 1
    assert fitted > 80


@pytest.mark.parametrize("seed", seeds(2))
def test_random_hypotheses(d, seed):
    pick, answered = random.Random(seed).choice, 0
    m = hr.fit("y ~ x + g + log(w)", d)
    operands = [*m.params.index, "0", "2", "1e400", "1e-320", "nope", "exp"]
    for _ in range(600):
        text = nonsense(pick, operands, [*"++--**/^==,", "**"], ["exp", "log", "abs", "f", ""])
        with only_our_own_complaints(text):
            assert 0 <= m.wald_test(text).p_value <= 1
            answered += 1
        with only_our_own_complaints(text):
            assert np.isfinite(hr.delta_method(m, text).estimate.item())
    assert answered > 60
