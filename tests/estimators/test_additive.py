"""AdditiveVariance and Knapp-Hartung, against R's metafor and dense formulas."""

import pickle
import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, reference_values
from scipy import stats

import hetreg as hr
from hetreg.estimators import additive_sums
from hetreg.estimators.additive_sums import BinnedSums, RowSums
from hetreg.fit_parts import unpack_fit

METHODS = ["reml", "ml", "twostep", "iterated"]
TERMS = ["1", "dose", "dose + site"]

STUDIES = pd.read_csv(ROOT / "tests/reference/studies.csv")
METAFOR = reference_values("meta_values.csv")


def meta(terms="dose", data=STUDIES, known="v", **options):
    return hr.fit(f"effect ~ {terms}", data, variance=hr.AdditiveVariance(known), **options)


def tau2(m):
    return m.variance_params["tau2"]


def tau2_row(m, alpha=0.05):
    return m.structure_table(alpha).tidy().iloc[0]


def codes(result):
    return [caution.code for caution in result.cautions]


def simulated(n, seed, between=0.3):
    rng = np.random.default_rng(seed)
    v, dose = np.exp(rng.normal(size=n)), rng.normal(size=n)
    effect = dose + rng.normal(size=n) * np.sqrt(v + between)
    return pd.DataFrame({"effect": effect, "dose": dose, "v": v})


# The estimates


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("method", METHODS)
def test_estimates_are_those_of_metafor(terms, method):
    m = meta(terms, method=method)
    close([*m.params, *m.bse, *m.pvalues, tau2(m)], METAFOR[f"{terms} {method}"], 1e-6)
    assert m.converged and m.scale == 1

    row = tau2_row(m, alpha=0.1)
    close([row.conf_low, row.conf_high], METAFOR[f"{terms} interval"])
    if method in ("reml", "ml"):
        close([row.std_error], METAFOR[f"{terms} {method} error"], 1e-6)
    else:
        assert np.isnan(row.std_error)

    test = hr.heterogeneity_test(m)
    q, p_value, i_squared = METAFOR[f"{terms} Q"]
    close([test.statistic, test.p_value], [q, p_value])
    assert f"{i_squared:.1f}%" in test.notes[0]


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_likelihood_counts_tau2_and_no_scale(method):
    m = meta(method=method)
    close([m.llf, m.aic, m.bic], METAFOR[f"{method} likelihood"])


def test_update_from_known_variances_is_by_reml():
    common = hr.fit("effect ~ dose", STUDIES, weights="1/v", scale=1)
    m = common.update(weights=None, variance=hr.AdditiveVariance("v"))
    close(tau2(m), METAFOR["dose reml"][-1], 1e-6)
    close(tau2(pickle.loads(pickle.dumps(m)).update("~ 1")), METAFOR["1 reml"][-1], 1e-6)
    close(m.update(variance=None, weights="1/v").bse, common.bse)


def test_known_variances_in_every_form():
    data = STUDIES.assign(se=STUDIES.v**0.5)
    for known in ("se^2", data.v[::-1], data.v.to_numpy(), data.v.tolist()):
        close(meta(data=data, known=known).bse, meta().bse)

    gapped = meta(data=data.assign(v=data.v.mask(data.index < 2)))
    close(gapped.bse, meta(data=data[2:]).bse)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_any_units(method, unit):
    scaled = STUDIES.assign(effect=STUDIES.effect * unit, v=STUDIES.v * unit**2)
    m, plain = meta(data=scaled, method=method), meta(method=method)
    close(m.bse / unit, plain.bse)

    numbers = ["estimate", "std_error", "conf_low", "conf_high"]
    ours, theirs = (tau2_row(fit)[numbers].to_numpy(float) for fit in (m, plain))
    np.testing.assert_allclose(ours / unit**2, theirs, rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_absorbed_effects_equal_dummies(method):
    data = simulated(60, seed=1, between=2).assign(site=np.arange(60) % 4, year=np.arange(60) % 5)
    absorbed = meta("dose | site + year", data, method=method, vcov="knapp-hartung")
    dummies = meta("dose + factor(site) + factor(year)", data, method=method, vcov="knapp-hartung")

    assert tau2(dummies) > 0 and len(dummies.params) == 9
    close([absorbed.bse["dose"], absorbed.llf], [dummies.bse["dose"], dummies.llf], 1e-6)
    pd.testing.assert_series_equal(tau2_row(absorbed), tau2_row(dummies), rtol=1e-6)


def test_ml_warns_of_small_absorbed_levels():
    with pytest.warns(hr.HetregWarning, match="method='reml'"):
        meta("dose | site", method="ml")


def mean_only_log_likelihood(y, v, values, restricted):
    w = 1 / (v + np.asarray(values)[:, None])
    resid = y - (w @ y / w.sum(axis=1))[:, None]
    deviance = np.sum(w * resid**2 - np.log(w), axis=1)
    return -(deviance + restricted * np.log(w.sum(axis=1))) / 2


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_highest_of_two_peaks_wins(method):
    # Three precise studies agree, and two vague ones lie further and further from them.
    v = np.array([1e-3, 1e-3, 1e-3, 1.0, 1.0])
    grid = np.append(0, np.geomspace(1e-5, 1e3, 4000))

    estimates = []
    for distance in (3.5, 4.0, 5.5, 7.0):
        y = np.array([0.0, 0.01, -0.01, distance, -distance])
        on_grid = mean_only_log_likelihood(y, v, grid, method == "reml")
        assert on_grid[1] < on_grid[0] and (np.diff(on_grid) > 0).any()

        estimates.append(tau2(meta("1", {"effect": y, "v": v}, method=method)))
        at_estimate = mean_only_log_likelihood(y, v, estimates[-1:], method == "reml")
        assert at_estimate[0] >= on_grid.max() - 1e-12
    assert estimates[0] == 0 and estimates[-1] > 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("effect", [0.4, STUDIES.effect / 10])
def test_no_variance_between_studies(method, effect):
    m = meta("1", STUDIES.assign(effect=effect), method=method)
    assert tau2(m) == 0 and m.converged and not m.cautions
    close(m.bse, [(1 / STUDIES.v).sum() ** -0.5])

    row = tau2_row(m)
    assert row.conf_low == row.conf_high == 0 and np.isnan(row.std_error)
    assert "interval is empty" in str(m.summary())


def test_an_estimate_outside_its_interval_is_noted():
    studies = {"effect": [0.0, 0.01, -0.01, 4.0, -4.0], "v": [1e-3, 1e-3, 1e-3, 1.0, 1.0]}
    m = meta("1", studies, method="twostep")
    assert tau2(m) < tau2_row(m).conf_low
    assert "outside its interval" in str(m.structure_table())


def test_dersimonian_laird_beside_a_nearly_exact_study():
    y, v = STUDIES.effect.to_numpy(), np.append(1e-20, STUDIES.v[1:])

    # In the limit the mean is y₀, and tr P is twice the sum of the other weights.
    w = 1 / v[1:]
    limit = (w @ (y[1:] - y[0]) ** 2 - 23) / (2 * w.sum())
    close(tau2(meta("1", known=v, method="twostep")), limit)


def test_too_few_steps_warn():
    with pytest.warns(hr.HetregWarning, match="max_iter"):
        assert not meta(max_iter=1).converged


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("decimals", [0, 12])
def test_binned_sums_equal_those_by_row(restricted, decimals, monkeypatch):
    monkeypatch.setattr(additive_sums, "_ROWS_PER_SORT", 1)
    data = simulated(20_000, seed=2)
    data["v"] = data.v.round(decimals) + 0.01

    design = unpack_fit(meta("dose + v", data, method="twostep"))[0].source
    binned = additive_sums.sums_for_search(additive_sums.least_squares(design), restricted)
    assert isinstance(binned, BinnedSums)
    for value in (0.0, 0.2, 50.0):
        close(binned(value), RowSums(design, restricted)(value), 3e-8)


# Resampling


@pytest.mark.parametrize("method", ["twostep", "reml"])
def test_a_resample_takes_its_variances_and_estimates_tau2_anew(method):
    solution, _ = unpack_fit(meta(method=method))
    drawn = np.random.default_rng(0).integers(24, size=24)
    replicate = solution.replicate_fitter(solution.source.take(drawn))
    close(replicate.ls.params, meta(data=STUDIES.iloc[drawn], method=method).params)


def test_a_coverage_study_estimates_tau2_anew():
    m = meta(method="twostep")
    study = hr.coverage_study(m, ["classical", "knapp-hartung"], reps=10, seed=1, progress=False)
    assert (study.tidy().width_mc_error > 1e-3).all()  # a fixed τ² would give one classical width


# Covariances and predictions


@pytest.mark.parametrize(("vcov", "name"), [("classical", "z"), ("knapp-hartung", "knha")])
def test_tests_and_predictions_are_those_of_metafor(vcov, name):
    m = meta(vcov=vcov)
    close([*m.bse, *m.pvalues, *m.tidy().conf_low], METAFOR[f"{name} table"], 1e-6)

    new = pd.DataFrame({"dose": [2.0, 9.0], "v": 0.0})
    mean, effect = (m.predict_interval(new, kind=kind) for kind in ("confidence", "prediction"))
    ends = [*mean.lower, *mean.upper, *effect.lower, *effect.upper]
    close(ends, METAFOR[f"{name} prediction"], 1e-6)

    joint = meta("dose + site", vcov=vcov)
    statistic = joint.fvalue * (4 if vcov == "classical" else 1)  # metafor gives a χ² or an F
    close([statistic, joint.f_pvalue], METAFOR[f"{name} joint"], 1e-6)


def test_a_new_study_adds_its_own_variance():
    m = meta(vcov="knapp-hartung")
    new = pd.DataFrame({"dose": 2.0, "v": [0.5, np.nan]})
    mean, study = (m.predict_interval(new, kind=kind) for kind in ("confidence", "prediction"))

    sd = np.sqrt(mean.std_error[0] ** 2 + tau2(m) + 0.5)
    close(study.upper[0] - study.fit[0], stats.t.ppf(0.975, 22) * sd)
    assert np.isnan(study.upper[1])


def test_a_true_effect_has_no_noise_when_tau2_is_zero():
    m, new = meta(known="100 * v"), {"dose": [2.0], "v": [0.0]}
    close(m.predict_interval(new, kind="prediction"), m.predict_interval(new, kind="confidence"))


def test_new_rows_must_give_their_variance():
    def predict(m, new, **options):
        return m.predict_interval({"dose": [1.0]} | new, kind="prediction", **options)

    with pytest.raises(hr.HetregError, match=r"no column 'v'.*true effect"):
        predict(meta(), {})
    with pytest.raises(hr.HetregError, match="negative on new row 0"):
        predict(meta(), {"v": [-0.01]})
    with pytest.raises(hr.HetregError, match="weights= does not apply"):
        predict(meta(), {"v": [0.1]}, weights=2)
    with pytest.raises(hr.HetregError, match=r"outside the data.*AdditiveVariance\('v'\)"):
        predict(meta(known=STUDIES.v), {"v": [0.1]})


def test_margins_under_knapp_hartung_are_those_of_wls():
    m = meta("dose + site", vcov="knapp-hartung")
    wls = hr.fit("effect ~ dose + site", STUDIES, weights=1 / (STUDIES.v + tau2(m)))
    pd.testing.assert_frame_equal(*(hr.marginal_means(fit, "site").tidy() for fit in (m, wls)))

    corrected = hr.SmallSample("HC3")
    close(m.with_vcov(corrected).conf_int(), wls.with_vcov(corrected).conf_int())


def test_knapp_hartung_needs_residuals():
    m = meta("1", STUDIES[:5].assign(effect=0.4))
    assert not m.cautions
    with pytest.raises(hr.HetregError, match="vcov='classical'"):
        m.with_vcov("knapp-hartung")


def test_coverage_is_predicted_only_for_sandwiches():
    m = meta()
    assert m.predicted_coverage().isna().all()
    assert m.predicted_coverage("knapp-hartung").isna().all()
    assert m.predicted_coverage("HC3").between(0.9, 0.97).all()


# Cautions and refusals


def test_few_studies_point_to_knapp_hartung():
    few = meta(data=STUDIES[:21])
    assert codes(few) == ["few-studies"] and "knapp-hartung" in few.cautions[0]
    assert codes(hr.marginal_slopes(few, "dose")) == ["few-studies"]
    assert not few.with_vcov("knapp-hartung").cautions
    assert not meta(data=STUDIES[:22]).cautions


@pytest.mark.parametrize("vcov", ["classical", "knapp-hartung"])
def test_a_tau2_that_grows_with_a_moderator_is_noticed(vcov):
    data = simulated(400, seed=3)
    data["effect"] += 3 * data.dose * np.random.default_rng(4).normal(size=400)
    assert codes(meta(data=data, vcov=vcov)) == ["wrong-variance-model"]

    # The same residuals do no harm to classical errors that rest on far larger variances.
    assert not meta(data=data, known="1000 + v").cautions


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": "v * (dose > 1)"}, "zero or negative on rows 1, 3, 4, 6"),
        ({"known": "-v"}, "zero or negative"),
        ({"known": "v * 1e-200"}, "Rescale"),
        ({"known": np.append(1e-40, STUDIES.v[1:])}, "1e-40 on row 0"),
        ({"known": 0.1}, "each row's known variance"),
        ({"known": "~ v"}, "each row's known variance"),
        ({"data": STUDIES[:2]}, "more rows .2. than coefficients .2."),
        ({"weights": "1/v"}, "weights=None"),
        ({"weights": hr.Frequency("v")}, "Frequency"),
        ({"weights": hr.Sampling("v")}, "Sampling"),
        ({"correlation": hr.Exchangeable("site")}, "Cluster"),
        ({"loss": "huber"}, "loss="),
        ({"omega": "v"}, "omega="),
        ({"scale": 2}, "scale of 1"),
        ({"method": "twostep", "tol": 1e-3}, "no effect"),
        ({"vcov": "satterthwaite"}, "knapp-hartung"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(hr.HetregError, match=message):
        meta(**options)


def test_dask_is_refused():
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(hr.HetregError, match=r"AdditiveVariance is not supported.*compute"):
        meta(data=dd.from_pandas(STUDIES, npartitions=2), method="twostep")


@pytest.mark.parametrize("options", [{}, {"weights": "1/v", "scale": 1}, {"variance": "~ dose"}])
def test_knapp_hartung_is_refused_on_other_fits(options):
    with pytest.raises(hr.HetregError, match=r"knapp-hartung.*AdditiveVariance"):
        hr.fit("effect ~ dose", STUDIES, vcov="knapp-hartung", **options)


def test_the_example_gives_metafors_figures():
    names = runpy.run_path(str(ROOT / "examples/meta_regression.py"))
    close(hr.heterogeneity_test(names["common"]).statistic, 152.233, atol=5e-4)
    close([tau2(names["pooled"]), tau2(names["by_latitude"])], [0.3132, 0.07635], atol=5e-5)
