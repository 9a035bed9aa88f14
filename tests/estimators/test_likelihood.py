"""The likelihood search."""

import pytest
from helpers import F, close

import hetreg as hr
from hetreg.estimators.profile_likelihood import ProfileLikelihood


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_search_on_condensed_rows_equals_one_on_the_rows(d, method, monkeypatch):
    d["y"] += 4 * (d.firm % 3)
    arguments = {"correlation": hr.Exchangeable("firm"), "weights": "w", "method": method}
    condensed = hr.fit(F, d, **arguments)

    monkeypatch.setattr(ProfileLikelihood, "_condensed_rows", None)
    plain = hr.fit(F, d, **arguments)

    close(condensed.llf, plain.llf)
    close(condensed.params, plain.params, 1e-6)
    close(condensed.bse, plain.bse, 1e-6)
