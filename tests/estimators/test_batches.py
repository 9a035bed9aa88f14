"""Replicates that are estimated in batches against the same ones, each refitted.

Nothing here catches an error. The data are chosen so that every fit and bootstrap runs, apart from
the one that both routes must refuse.
"""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import F, close, refused, sample, seeds

import hetreg as hr
from hetreg.covariance.bootstrap import resampler
from hetreg.diagnostics import intervals
from hetreg.estimators.batched import batch_estimator
from hetreg.fit_parts import unpack_fit
from hetreg.linalg import batched

BATCHED = {
    "exp": {"variance": hr.ExpVariance()},
    "exp, weighted": {"variance": "~ x + g", "weights": "w"},
    "exp, iterated": {"variance": "~ x", "method": "iterated", "max_iter": 40},
    "exp, ml": {"variance": "~ x + z", "method": "ml"},
    "exp, reml": {"variance": "~ x", "method": "reml", "weights": "w"},
    "linear": {"variance": hr.LinearVariance("~ w")},
    "power": {"variance": hr.PowerVariance("x")},
    "power, ml": {"variance": hr.PowerVariance("x"), "method": "ml"},
    "power of the mean": {"variance": hr.PowerVariance()},
    "given power": {"variance": hr.PowerVariance(power=1), "method": "iterated", "weights": "w"},
    "random coefficients": {"variance": hr.RandomCoefficients()},
    "group": {"variance": hr.GroupVariance("g")},
    "group, iterated": {"variance": hr.GroupVariance("g"), "method": "iterated"},
    "group, reml": {"variance": hr.GroupVariance("g"), "method": "reml"},
    "huber": {"loss": "huber"},
    "bisquare": {"loss": "bisquare", "weights": "w"},
}
SCHEMES = [
    hr.PairsBootstrap(19, seed=1),
    hr.WildBootstrap(19, seed=2, distribution="mammen", inference="studentized"),
    hr.PairsBootstrap(19, seed=3, cluster="firm", inference="studentized"),
    hr.WildBootstrap(19, seed=4, cluster="firm"),
]
pytestmark = pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")


def cases(names, slow):
    """These names as parameters, with the ones that take over about a second marked."""
    return [pytest.param(name, marks=pytest.mark.slow) if name in slow else name for name in names]


@contextmanager
def refitting_each():
    with pytest.MonkeyPatch.context() as patch:
        for module in (resampler, intervals):
            patch.setattr(module, "batch_estimator", lambda solution: None)
        yield


def data_for(name, n, seed=0):
    """A variance that is linear in squares needs errors of steady size to stay positive."""
    d = sample(n, seed)
    if name == "random coefficients":
        d["z"] = d.z.clip(-2, 2)
        d["y"] = d.x + (-1) ** d.t * (3 + d.x / 20 + d.w)
    return d


def bootstrap(m, vcov):
    """The draws and intervals, in standard errors from the estimates, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bootstrapped = m.with_vcov(vcov)
        values = np.vstack([bootstrapped.draws, bootstrapped.conf_int(0.2).T])
    return (values - m.params.to_numpy()) / m.bse.to_numpy(), [str(w.message) for w in caught]


def assert_routes_agree(m, vcov):
    solution, _ = unpack_fit(m)
    assert (batch_estimator(solution) is not None) == m.converged

    in_batches, batch_warnings = bootstrap(m, vcov)
    with refitting_each():
        by_refits, refit_warnings = bootstrap(m, vcov)

    # NaN would equal NaN below, so every estimated coefficient must at least have an interval.
    assert np.isfinite(in_batches[-2:, m.params.notna()]).all()

    # An iteration stops within about its `tol` of where it is going.
    limit = 1e-9 if m.n_iter <= 1 else 1e-5
    np.testing.assert_allclose(in_batches, by_refits, limit, limit)
    assert batch_warnings == refit_warnings


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize(
    "name",
    cases(BATCHED, slow={"exp, iterated", "exp, ml", "power, ml", "group, reml", "bisquare"}),
)
def test_a_batch_gives_the_draws_of_refits(name, seed):
    m = hr.fit(F, data_for(name, 100, seed), **BATCHED[name])
    for vcov in SCHEMES:
        assert_routes_agree(m, vcov)


@pytest.mark.parametrize("name", BATCHED)
def test_ordinary_replicates_need_no_refit(name):
    m = hr.fit(F, data_for(name, 600), **BATCHED[name])
    solution, _ = unpack_fit(m)
    counts = np.random.default_rng(0).poisson(size=(20, m.nobs))
    assert batch_estimator(solution)(m.resid.to_numpy(), counts).is_reliable.sum() >= 12


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize(
    "name",
    cases(
        ["exp", "exp, ml", "group", "group, reml", "huber", "bisquare"],
        slow={"exp, ml", "group, reml", "bisquare"},
    ),
)
def test_replicates_that_lose_a_level_or_fail_are_as_refits_leave_them(name, seed):
    d = sample(24, seed).assign(rare=lambda d: d.t < 3, g=lambda d: np.minimum(d.t // 4, 2))
    m = hr.fit("y ~ x + rare", d, **BATCHED[name])
    assert_routes_agree(m, hr.PairsBootstrap(29, seed=seed))


def test_a_bootstrap_that_fails_is_refused_alike_by_both_routes():
    # With 20 groups of three rows, nearly every resample leaves some group with one row.
    m = hr.fit(F, sample(60), variance=hr.GroupVariance("firm"))
    solution, _ = unpack_fit(m)
    assert batch_estimator(solution) is not None

    expected = "Nearly every bootstrap replicate failed.*one row"
    with refused(expected) as in_batches:
        m.with_vcov(SCHEMES[0])
    with refitting_each(), refused(expected) as by_refits:
        m.with_vcov(SCHEMES[0])
    assert str(in_batches.value) == str(by_refits.value)


@pytest.mark.parametrize("formula", ["y ~ 0 + x", "y ~ 1", "y ~ x + I(2 * x) + offset(z)"])
@pytest.mark.parametrize("name", ["exp", "power of the mean", "huber"])
def test_other_shapes_of_formula(d, formula, name):
    m = hr.fit(formula, d, **BATCHED[name])
    for vcov in SCHEMES[:2]:
        assert_routes_agree(m, vcov)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_units_change_no_draw(d, unit):
    plain, scaled = (
        hr.fit(F, d.assign(y=d.y * u, z=d.z + 1e5), variance="~ x", vcov=SCHEMES[0]).draws / u
        for u in (1, unit)
    )
    close(scaled, plain, 1e-8)


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("name", cases(BATCHED, slow={"given power"}))
def test_a_batched_study_equals_one_of_refits(name, seed):
    m = hr.fit(F, data_for(name, 100, seed), **BATCHED[name])

    def study():
        kinds = ["classical", "HC1", "HC3", "HC5"]
        table = hr.coverage_study(m, kinds, "x + 60", reps=12, seed=seed)
        return table.tidy()[["coverage", "width", "reps"]]

    in_batches = study()
    assert (in_batches.reps > 0).all()
    with refitting_each():
        close(in_batches, study(), 1e-6)


def test_a_subclass_of_a_built_in_model_is_itself_run(d):
    class Flat(hr.ExpVariance):
        def variance(self, params, data):
            return np.ones_like(super().variance(params, data))

    m = hr.fit(F, d, variance=Flat("~ x"), vcov=SCHEMES[0])
    close(m.draws, hr.fit(F, d, vcov=SCHEMES[0]).draws)


def test_a_design_too_large_for_its_products_gives_the_same(d, monkeypatch):
    m = hr.fit(F, d, **BATCHED["exp, reml"])
    expected = m.with_vcov(SCHEMES[2]).conf_int(0.2)
    monkeypatch.setattr(batched, "_MOST_PRODUCTS", 0)
    close(m.with_vcov(SCHEMES[2]).conf_int(0.2), expected, 1e-7)


@pytest.mark.parametrize(
    ("seed", "name"),
    [
        (0, "exp, reml"),
        pytest.param(33, "exp, ml", marks=pytest.mark.slow),
        pytest.param(10, "group, reml", marks=pytest.mark.slow),
    ],
)
def test_a_likelihood_with_several_hills_is_left_to_the_search(seed, name):
    rng, n = np.random.default_rng(seed), 20 if seed % 3 else 12
    d = sample(n, seed).assign(y=lambda d: d.x + rng.standard_t(2, n) * np.exp(d.z))
    d["x"] = np.exp(1.5 * rng.normal(size=n))
    assert_routes_agree(hr.fit(F, d, **BATCHED[name]), SCHEMES[0])


def test_a_nearly_collinear_fit_is_not_batched(d):
    m = hr.fit("y ~ x + z + near", d.assign(near=d.z + 1e-6 * d.w), weights="w", loss="huber")
    solution, _ = unpack_fit(m)
    assert m.converged and batch_estimator(solution) is None
