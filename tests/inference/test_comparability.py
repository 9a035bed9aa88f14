"""Which fits have statistics that can be compared."""

import pytest
from helpers import F

import hetreg as hr


@pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        ({"weights": "w"}, {"weights": "w"}, True),
        ({"weights": "w"}, {"weights": "1/x"}, False),
        ({"variance": "~ x"}, {"variance": "~ x"}, False),
    ],
)
def test_omega_on_different_rows_is_judged_by_how_it_was_asked_for(d, first, second, is_same):
    table = hr.compare([hr.fit(F, d, **first), hr.fit(F, d[:100], **second)], stats=["rsquared"])
    codes = [caution.code for caution in table.cautions]
    assert ("incomparable-r-squared" not in codes) == is_same


def test_a_likelihood_is_not_set_against_an_m_estimate(d):
    table = hr.compare([hr.fit(F, d), hr.fit(F, d[:100], loss="huber")], stats=["aic"])
    assert not table.cautions
