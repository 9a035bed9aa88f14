"""The delta method. test_against_r.py has its values."""

from helpers import F, refused

import hetreg as hr


def test_the_delta_method_refuses_what_has_no_value(d):
    m = hr.fit(F, d)
    for expression, match in {"log(z)": "not finite", "x = 1": "no '='", "3": "not change"}.items():
        with refused(match):
            hr.delta_method(m, expression)
