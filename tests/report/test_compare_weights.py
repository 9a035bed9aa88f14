"""A comparison names each kind of weight, and doubts only what cannot be compared."""

import pytest
from helpers import F, sample, warned

import hetreg as hr


@pytest.fixture(scope="module")
def table():
    d = sample(60)
    return d.assign(n=1 + d.t % 4, reversed=4 - d.t % 4)


def codes(comparison):
    return {caution.code for caution in comparison.cautions}


def row(comparison, title):
    line = next(line for line in str(comparison).splitlines() if line.startswith(f"{title}  "))
    return line.removeprefix(title).split()


def test_each_kind_is_named_once_and_n_counts_observations(table):
    options = [
        {"weights": table.w.to_numpy()},
        {"weights": "w", "scale": 30},
        {"weights": hr.Frequency("n")},
        {"weights": hr.Sampling("w")},
    ]
    comparison = hr.compare([hr.fit(F, table, **one) for one in options], below="statistic")
    text = str(comparison)

    assert row(comparison, "n") == ["60", "60", "150", "60"]
    for words in ("scale estimated", "scale known", "frequency", "sampling", "t or z statistics"):
        assert text.count(words) == 1


def test_a_known_scale_has_z_statistics(table):
    text = str(hr.compare(hr.fit(F, table, scale=30), below="statistic"))
    assert "\nz statistics" in text and "scale known" in text


def test_counts_compare_with_the_repeated_table(table):
    expanded = hr.fit(F, table.loc[table.index.repeat(table.n)])
    stats = ["rsquared", "root_mse", "aic", "bic"]
    comparison = hr.compare([hr.fit(F, table, weights=hr.Frequency("n")), expanded], stats=stats)

    assert not codes(comparison)
    for title in ("R-squared", "Root MSE", "AIC", "BIC"):
        counted, repeated = row(comparison, title)
        assert counted == repeated


@pytest.mark.parametrize("other", [None, "n", hr.Frequency("reversed")])
def test_counts_do_not_compare_with_other_weights(table, other):
    fits = [hr.fit(F, table, weights=weights) for weights in (hr.Frequency("n"), other)]
    with warned("frequency weight counts as so many"):
        comparison = hr.compare(fits, stats=["rsquared", "aic"])
    assert codes(comparison) == {"incomparable-likelihoods", "incomparable-r-squared"}


def test_a_survey_has_no_likelihood_to_doubt(table):
    survey = hr.fit(F, table[:50], weights=hr.Sampling("w"))
    comparison = hr.compare([hr.fit(F, table), survey], stats=["aic", "root_mse"])

    assert "incomparable-likelihoods" not in codes(comparison)
    assert "give no likelihood" in str(comparison) and "Root MSE (weighted)" in str(comparison)


def test_a_known_scale_is_one_parameter_fewer(table):
    estimated = hr.fit(F, table, weights="w")
    known = estimated.update(scale=estimated.sigma2("moments"))
    comparison = hr.compare([estimated, known], stats=["rsquared", "aic"])

    with_scale, without = map(float, row(comparison, "AIC"))
    assert with_scale - without == pytest.approx(2) and not codes(comparison)


def test_a_fit_with_no_residual_df_can_be_shown(table):
    m = hr.fit(F, table[:3], scale=1)
    stats = ["df_resid", "rsquared_adj", "rsquared_loo", "root_mse", "fvalue", "bic"]
    assert row(hr.compare(m, stats=stats), "Residual df") == ["0"]
