"""What a matrix of terms is for."""

from enum import Enum


class MatrixRole(str, Enum):
    """It picks a matrix out of a design. Its value is what messages call the matrix's source."""

    REGRESSORS = "formula"
    """X, from the right side of the model's own formula."""
    VARIANCE_FORMULA = "variance formula"
    """The covariates of a variance model, from a formula such as ``~ z``."""
    VARIANCE_COVARIATE = "variance covariate"
    """The one column of numbers that the variance is a power of."""
    VARIANCE_GROUPS = "variance groups"
    """The codes of groups that each have a variance of their own."""
    TEST_FORMULA = "test formula"
    """The covariates of a test of heteroskedasticity."""

    def __str__(self) -> str:
        return self.value
