"""Nested models, and one model's sums of squares."""

import numpy as np
import pytest
from helpers import ESTIMATORS, F, arrays, close, refused, textbook

import hetreg as hr


@pytest.mark.parametrize(
    ("small", "large"), [("x", "x + z + g"), ("x", "poly(x, 3)"), ("0 + I(x + z)", "x + z")]
)
def test_nested_models_give_the_f_of_their_sums_of_squares(d, small, large):
    a, b = (hr.fit(f"y ~ {terms}", d, weights="w") for terms in (small, large))
    test = hr.anova(a, b)
    assert (test.df, test.df_denom) == (a.df_resid - b.df_resid, b.df_resid)
    close(test.statistic, (a.ssr - b.ssr) / test.df / b.scale)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_anova_on_any_fit(d, estimator):
    small, large = (hr.fit(f, d, **ESTIMATORS[estimator]) for f in ("y ~ x", F))
    close(hr.anova(small, large, "HC3").statistic, large.with_vcov("HC3").tvalues["z"] ** 2)


def test_models_that_are_not_nested(d):
    large = hr.fit(F, d)
    others = {
        "lacks t": hr.fit("y ~ t", d),
        "same rows": hr.fit("y ~ x", d[1:]),
        "responses": hr.fit("log(y) ~ x", d),
        "weights": hr.fit("y ~ x", d, weights="w"),
        "estimators": hr.fit("y ~ x", d, loss="huber"),
        "nothing to test": hr.fit("y ~ z + I(x + z)", d),
    }
    for match, small in others.items():
        with refused(match):
            hr.anova(small, large)


def test_the_table_of_one_model(d):
    tidy = hr.anova(hr.fit(F, d)).tidy()
    e = textbook(*arrays(d))[1]
    total = np.sum((d.y - d.y.mean()) ** 2)
    close(tidy.sum_sq, [total - e @ e, e @ e, total])
    close(tidy.statistic[0], tidy.mean_sq[0] / tidy.mean_sq[1])


def test_the_smaller_fit_may_be_given_the_weights_that_the_larger_estimated(d):
    large = hr.fit(F, d, variance="~ x")
    small = hr.fit("y ~ x", d, weights=large.weights)
    close(hr.anova(small, large).statistic, (small.ssr - large.ssr) / large.scale)
    with refused("weights or estimators differ"):
        hr.anova(hr.fit("y ~ x", d), large)


def test_effects_alone_against_a_mean(d):
    mean = hr.fit("y ~ 1", d)
    absorbed, dummies = (hr.anova(mean, hr.fit(f, d)) for f in ("y ~ 1 | g", "y ~ g"))
    close([absorbed.statistic, absorbed.p_value], [dummies.statistic, dummies.p_value])
