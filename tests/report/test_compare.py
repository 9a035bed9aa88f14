"""Models and covariances side by side."""

import numpy as np
import pytest
from helpers import F, close, refused, warned

import hetreg as hr


def test_compare_options(d):
    models = {"small": hr.fit("y ~ x", d), "large": hr.fit(F, d, variance="~ x", method="reml")}
    with warned("REML"):
        table = hr.compare(
            models,
            "HC1",
            digits=2,
            stars=(0.1,),
            labels={"x": "Dose"},
            terms=["z", "x"],
            below="conf_int",
            stats=["aic"],
        )
    text, row = str(table), models["small"].tidy("HC1").iloc[1]
    assert text.index("\nz ") < text.index("Dose") and "Intercept" not in text
    assert f"{row.estimate:.3f}* " in text and "**" not in text and f"[{row.conf_low:.3f}," in text
    assert "AIC" in text and "R-squared" not in text and "likelihood is REML" in text
    close(table.tidy().iloc[0, 2:], row[1:])
    assert "*" not in str(hr.compare(list(models.values()), stars=False))


def test_compare_covariances(d):
    m, choices = (
        hr.fit(F, d),
        ["classical", hr.Cluster("firm"), hr.Cluster("t // 4"), hr.WildBootstrap(seed=7)],
    )
    table = hr.compare(m, choices)
    assert table.tidy().model.unique().tolist() == ["classical", "CR1", "CR1 (2)", "wild"]
    close(table.tidy().std_error, np.ravel([m.with_vcov(v).bse for v in choices]))
    assert "seed 7" in str(table) and "20 clusters of firm" in str(table)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"labels": {"xx": "X"}}, "Did you mean 'x'"),
        ({"stats": ["r2"]}, "'rsquared'"),
        ({"digits": 0}, "digits"),
        ({"stars": [5]}, "stars"),
    ],
)
def test_compare_ignores_no_option(d, options, match):
    with refused(match):
        hr.compare(hr.fit(F, d), **options)


def test_an_interaction_is_one_row_in_either_order(d):
    fits = [hr.fit(f"y ~ {terms}", d) for terms in ("x * g", "g * x")]
    assert hr.compare(fits).tidy().term.value_counts().eq(2).all()
    text = str(hr.compare(fits, terms=["g[T.b]:x"], labels={"g[T.b]:x": "Slope in b"}))
    assert text.count(f"{fits[0].params['x:g[T.b]']:.3f}"[:-1]) == 2 and "Slope in b" in text


def test_fits_where_the_covariance_goes(d):
    a, b, c = (hr.fit(f"y ~ {terms}", d) for terms in ("1", "x", "x + z"))
    for call in (lambda: hr.compare(a, b), lambda: hr.compare(a, b, c), lambda: hr.anova(a, b, c)):
        with refused(r"compare\(\[a, b, c\]\)"):
            call()


def test_p_values_below_and_the_root_mse_at_the_foot(d):
    ols, wls = hr.fit(F, d), hr.fit(F, d, weights="w")
    text = str(hr.compare(ols, below="p_value", stats="root_mse"))
    assert f"({ols.pvalues['z']:.4f})" in text and "p-values in parentheses" in text

    root_mse = np.sqrt(np.sum(ols.resid**2) / (len(d) - 3))
    assert f"{root_mse:.3f}" in text and "whitened" not in text
    assert "Root MSE (whitened)" in str(hr.compare([ols, wls], stats="root_mse"))


def test_nothing_below_and_a_model_with_no_f(d):
    text = str(hr.compare([hr.fit("y ~ 1", d), hr.fit(F, d)], below=None, stats="fvalue"))
    lines = text.splitlines()
    assert [line.split()[0] for line in lines[2:5]] == ["Intercept", "x", "z"]
    assert "parentheses" not in text
    assert next(line for line in lines if line.startswith("F ")).split()[1] == "NaN"


def test_a_comparison_with_nothing_to_show_is_refused(d):
    m = hr.fit(F, d)
    for call, match in [
        (lambda: hr.compare([]), "nothing to compare"),
        (lambda: hr.compare(m, terms=[]), "terms is empty"),
        (lambda: hr.compare(m, labels=["Dose"]), "labels must be a dict"),
        (lambda: hr.compare(hr.fit("y ~ 1 | firm", d)), "No model has a slope"),
    ]:
        with refused(match):
            call()


def test_a_model_is_labelled_under_each_covariance(d):
    models = {"a": hr.fit("y ~ x", d)}
    table = hr.compare(models, ["HC1", "HC3"], labels={"a": "Plain"})
    assert table.to_text().split()[:4] == ["Plain", "HC1", "Plain", "HC3"]
    assert table.tidy()["model"].unique().tolist() == ["a HC1", "a HC3"]
