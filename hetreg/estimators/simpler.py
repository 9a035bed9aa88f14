"""What to try next, when a model for Ω is too rich for the data."""

from __future__ import annotations

from hetreg.estimators.parametric_omega import ParametricOmega


def simpler_model(omega: object) -> str:
    """The simpler structure or variance model, to follow "Try". It has no full stop."""
    assert isinstance(omega, ParametricOmega)
    if omega.correlation is None:
        return "a variance model with fewer parameters, or method='twostep'"

    if omega.variance_model is None:
        return omega.correlation.simpler
    return f"{omega.correlation.simpler}. A simpler variance model, or none, may also help"
