"""What a summary shows."""

import pytest
from helpers import F, refused

import hetreg as hr


def test_the_summary_shows_the_structure(d):
    m = hr.fit(F, d, variance="~ x", correlation=hr.AR1())
    text = str(m.summary())
    for part in ("FGLS (REML)", "REML log-likelihood", "Converged", "ExpVariance(~ x)"):
        assert part in text
    assert f"Correlation: AR1 rho {m.correlation_params['rho']:.4f}" in " ".join(text.split())


def test_a_fit_in_a_notebook_and_in_maketables(d):
    maketables = pytest.importorskip("maketables")
    m = hr.fit("wage ~ x", d.assign(wage=d.y), vcov="HC3")
    assert "Covariance: HC3" in m._repr_html_() and "n = 160; HC3" in repr(m)
    latex = maketables.ETable([m], model_stats=["N", "r2", "se_type"]).make(type="tex")
    assert all(
        part in latex
        for part in (f"{m.params['x']:.3f}", f"{m.bse['x']:.3f}", "160", "HC3", "wage")
    )


def test_a_subset_and_weights_without_names_are_still_noted(d):
    m = hr.fit(F, d, subset=d.x.to_numpy() > 5, weights=d.w.to_numpy(), variance="~ x")
    text = str(m.summary())
    assert "in a subset" in text and "Weights: as supplied" in text


def test_more_digits_than_a_float_has_are_refused(d):
    with refused("digits must be at most 17"):
        hr.fit(F, d).summary(digits=18)
