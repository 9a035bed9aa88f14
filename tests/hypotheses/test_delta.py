"""The delta method. test_against_r.py has its values."""

import numpy as np
from helpers import F, close, refused, warned

import hetreg as hr
from hetreg.covariance.bootstrap import randomness


def test_the_delta_method_refuses_what_has_no_value(d):
    m = hr.fit(F, d)
    for expression, match in {"log(z)": "not finite", "x = 1": "no '='", "3": "not change"}.items():
        with refused(match):
            hr.delta_method(m, expression)


def test_a_studentized_interval_takes_each_replicates_own_gradient(d):
    vcov = hr.WildBootstrap(19, seed=4, inference="studentized")
    m = hr.fit(F, d, vcov="HC0")
    observed = hr.delta_method(m, "exp(z) * x").iloc[0]

    t = []
    for v in randomness.wild_multipliers(np.random.default_rng(4), "rademacher", 19, len(d)):
        y = m.fittedvalues + v * m.resid / np.sqrt(1 - m.leverage)
        row = hr.delta_method(hr.fit(F, d.assign(y=y), vcov="HC0"), "exp(z) * x").iloc[0]
        t.append((row.estimate - observed.estimate) / row.std_error)

    result = hr.delta_method(m, "exp(z) * x", vcov, alpha=0.2).iloc[0]
    expected = observed.estimate - observed.std_error * np.sort(t)[[17, 1]]
    close([result.conf_low, result.conf_high], expected)


def test_replicates_where_the_function_has_no_value_are_counted(d):
    m = hr.fit("y ~ x + w", d, vcov=hr.PairsBootstrap(199, seed=1, inference="percentile"))
    sign = np.sign(m.params["w"])
    with warned(f"no value in {np.sum(sign * m.draws.w < 0)} of 199"):
        hr.delta_method(m, f"log({sign} * w)")


def test_the_expression_must_be_text(d):
    with refused("Give one expression"):
        hr.delta_method(hr.fit(F, d), [0, 1, 0])


def test_one_replicate_with_a_value_gives_no_interval(d):
    m = hr.fit(F, d, vcov=hr.PairsBootstrap(2, seed=1, inference="percentile"))
    estimate = m.params["x"]
    radius = np.abs(m.draws["x"] - estimate).mean()  # one of the two draws lies further out
    with warned("no value in 1 of 2 replicates"):
        row = hr.delta_method(m, f"x + sqrt({radius} - abs(x - {estimate - 1e-9}))").iloc[0]
    assert row[["p_value", "conf_low", "conf_high"]].isna().all()
