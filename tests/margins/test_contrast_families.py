from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from helpers import COVARIANCES, ROOT, close, reference_values, refused, warned
from scipy import stats

import hetreg as hr
from hetreg.inference.max_t import MaxT

OWN = {
    "linear": (-3, -1, 1, 3),
    "ends": np.array([1, -1, -1, 1]),
    "uneven": {3: -0.25, 0: 1, "2": -1},
}
R = reference_values("contrast_values.csv")


@pytest.fixture(scope="module")
def logged():
    panel = pd.read_csv(ROOT / "tests/reference/panel.csv").eval("site = firm % 4")
    return hr.fit("log(w) ~ factor(site) * h + x", panel)


@pytest.fixture
def few_points(monkeypatch):
    monkeypatch.setattr("hetreg.inference.max_t._MAX_POINTS", 2**9)


def critical_values(tidy):
    return (tidy.conf_high - tidy.estimate) / tidy.std_error


@pytest.mark.parametrize(
    ("name", "against"), [("control", 0), ("previous", "previous"), ("all", "all"), ("own", OWN)]
)
def test_max_t_agrees_with_r(logged, name, against):
    table = hr.marginal_contrasts(
        logged, "site", against=against, adjust="max-t", average="balanced"
    )
    found = table.tidy()
    if name == "all":  # emmeans goes by the later level first
        found = found.iloc[[0, 1, 3, 2, 4, 5]]

    close(found.estimate, R[f"{name} estimate"])
    close(found.std_error, R[f"{name} std_error"])
    close(found.p_value, R[f"{name} p_value"], rtol=1e-3)
    close(critical_values(found), R[f"{name} critical"][0], rtol=2e-4)
    assert ("Dunnett" in str(table)) == (name == "control")


def test_geometric_means_and_ratios_agree_with_r(logged):
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    options = {"average": "balanced", "transform": np.exp}
    means = hr.marginal_means(logged, "site", **options).tidy()
    ratios = hr.marginal_contrasts(logged, "site", against="previous", **options).tidy()
    close(means[columns].T.to_numpy().ravel(), R["geometric"])
    close(ratios[[*columns, "p_value"]].T.to_numpy().ravel(), R["ratios"])


def test_previous_follows_at_and_yields_to_a_level_of_that_name(d):
    m = hr.fit("y ~ x + g", d)
    steps = hr.marginal_contrasts(m, "x", at={"x": [5, 2, 9]}, against="previous").tidy()
    assert steps.contrast.tolist() == ["2 - 5", "9 - 2"]
    close(steps.estimate, np.array([-3, 7]) * m.params["x"])

    named = hr.fit("y ~ g", d.replace({"g": {"a": "previous"}}))
    found = hr.marginal_contrasts(named, "g", against="previous").tidy()
    assert found.contrast.tolist() == ["b - previous", "c - previous"]


@pytest.mark.parametrize(
    ("labels", "is_doubted", "list_warns"),
    [
        (["Week 2", "Week 4", "Week 10"], True, True),
        (["low", "medium", "high"], True, False),
        (["placebo", "10 mg", "20 mg"], True, False),
        (["V1", "V2", "V3"], False, False),
        (["0.25 mg", "0.5 mg", "1 mg"], False, False),
    ],
)
def test_an_order_that_is_only_the_alphabets(d, labels, is_doubted, list_warns):
    m = hr.fit("y ~ g", d.assign(g=d.g.map(dict(zip("abc", labels, strict=True)))))
    for against, warns in [("previous", is_doubted), ({"l": [-1, 0, 1]}, list_warns)]:
        with warned("alphabetical order") if warns else nullcontext():
            table = hr.marginal_contrasts(m, "g", against=against)
        assert [caution.code for caution in table.cautions] == ["alphabetical-order"] * is_doubted
        assert hr.marginal_contrasts(m, "g", against=against, at={"g": labels}).cautions == ()


def test_dunnetts_name_points_to_max_t(d):
    with refused("Write adjust='max-t'"):
        hr.marginal_contrasts(hr.fit("y ~ g", d), "g", against="a", adjust="Dunnett")


def test_an_average_of_means_has_the_intercept_and_the_offset(d):
    m = hr.fit("y ~ g + offset(z)", d)
    table = hr.marginal_contrasts(m, "g", against={"mid": pd.Series({"c": 0.5, "a": 0.5})})
    weights = np.array([1, 0, 0.5])
    close(table.tidy().estimate, weights @ m.params + d.z.mean())
    close(table.tidy().std_error ** 2, weights @ m.cov_params() @ weights)
    assert "0.5 on a, 0.5 on c. They sum to 1" in str(table)


def test_absorbed_effects_must_cancel(d):
    absorbed, dummies = hr.fit("y ~ g | firm", d), hr.fit("y ~ g + factor(firm)", d)
    own = {"tenths": [0.1, 0.2, -0.3]}
    found, expected = (
        hr.marginal_contrasts(m, "g", against=own).tidy() for m in (absorbed, dummies)
    )
    close(found.iloc[:, 1:], expected.iloc[:, 1:])
    with refused("'mid' sum to 1.*absorbed"):
        hr.marginal_contrasts(absorbed, "g", against={"mid": [0.5, 0.5, 0]})


def test_a_straight_line_has_no_curvature_to_test(d):
    m = hr.fit("y ~ x + z", d)
    table = hr.marginal_contrasts(m, "x", at={"x": [1.1, 1.2, 1.3]}, against={"q": [1, -2, 1]})
    assert table.tidy().estimate.item() == 0 and table.tidy().p_value.isna().all()
    assert [caution.code for caution in table.cautions] == ["fixed-by-formula"]


def test_what_cannot_be_estimated_spoils_nothing_else(d, few_points):
    with warned("collinear"):
        m = hr.fit("y ~ g * h", d.eval("h = t % 2"), subset="g != 'a' | h == 1")
    own = {"ab": [-1, 1, 0], "bc": [0, -1, 1]}
    plain = hr.marginal_contrasts(m, "g", by="h", against=own).tidy()
    means = d[d.t % 2 == 0].groupby("g").y.mean()
    close(plain.estimate[1], means["c"] - means["b"])

    table = hr.marginal_contrasts(m, "g", by="h", against=own, adjust="max-t")
    pd.testing.assert_frame_equal(table.tidy()[:2], plain[:2])
    assert (table.tidy().conf_high[2:] > plain.conf_high[2:]).all()
    assert "less any with no test" in " ".join(str(table).split())


@pytest.mark.parametrize("vcov", [COVARIANCES["CR2"], hr.SmallSample("HC1"), COVARIANCES["pairs"]])
def test_max_t_has_the_covariances_correlation_and_least_df(d, vcov, few_points):
    m = hr.fit("y ~ g + x", d, vcov=vcov)
    terms, of_terms = ["g[T.b]", "g[T.c]"], m.tidy()[1:3]
    cov = m.cov_params().loc[terms, terms].to_numpy()
    expected = MaxT(cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal())), of_terms.df.min())

    found = hr.marginal_contrasts(m, "g", against="a", adjust="max-t").tidy()
    close(found.df, of_terms.df.min())
    close(critical_values(found), expected.critical_value(0.05), 1e-6)
    close(found.p_value, expected.p_values(of_terms.statistic.to_numpy()), 1e-6)


def test_a_repeated_contrast_counts_once_under_max_t_and_twice_under_holm(d):
    m, own = hr.fit("y ~ g", d), {"once": [-1, 1, 0], "twice": [2, -2, 0]}
    max_t, holm = (
        hr.marginal_contrasts(m, "g", against=own, adjust=a).tidy() for a in ("max-t", "holm")
    )
    close(critical_values(max_t), stats.t.ppf(0.975, m.df_resid))
    close(holm.p_value, min(2 * m.pvalues["g[T.b]"], 1))


def test_like_families_share_their_distribution(d, monkeypatch, few_points):
    made = []
    monkeypatch.setattr(
        "hetreg.margins.adjustment.MaxT", lambda *given: made.append(1) or MaxT(*given)
    )
    hr.marginal_contrasts(hr.fit("y ~ g + x", d), "g", by="firm", adjust="max-t")
    assert len(made) == 1


@pytest.mark.parametrize(
    ("against", "message"),
    [
        ({}, "empty dict"),
        ([-1, 0, 1], "contrast of your own"),
        (pd.Series({"a": -1, "b": 1}), "contrast of your own"),
        ({"a": -1, "b": 1}, "Give each contrast a name"),
        ({"l": {-1, 0, 1}}, "a weight for each level"),
        ({"l": [-1, 1]}, "2 weights.*3 levels"),
        ({"l": {"aa": 1}}, "no level 'aa'"),
        ({"l": pd.Series([-1, 0, 1])}, "by position in a list"),
        ({"l": pd.Series([-1, 1], ["a", "a"])}, "two weights"),
        ({"l": [0, 0, 0]}, "no weight but 0"),
        ({"l": [1, np.nan, 0]}, "finite number"),
        ({"l": [1, "-1", 0]}, "finite number"),
        ({"l": [1e308, 1e308, 0]}, "below"),
        ({1: [1, -1, 0], "1": [1, 0, -1]}, "same name"),
        ("prev", "'previous'"),
    ],
)
def test_contrasts_that_are_refused(d, against, message):
    with refused(message):
        hr.marginal_contrasts(hr.fit("y ~ g", d), "g", against=against)


def test_adjustments_that_are_refused(d):
    m = hr.fit("y ~ g + x", d)
    with refused("all pairs.*max-t"):
        hr.marginal_contrasts(m, "g", against="previous", adjust="tukey")
    with refused("needs t statistics"):
        hr.marginal_contrasts(m, "g", adjust="max-t", vcov=COVARIANCES["wild"])
    with refused("1,035; the limit is 1,000"):
        hr.marginal_contrasts(m, "x", at={"x": range(2, 48)}, adjust="max-t")
