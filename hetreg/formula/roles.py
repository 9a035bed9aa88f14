"""What a matrix of terms is for."""

from enum import Enum


class MatrixRole(str, Enum):
    """It picks a matrix out of a design. Its value is what messages call the matrix's source."""

    REGRESSORS = "formula"
    VARIANCE_FORMULA = "variance formula"
    VARIANCE_COVARIATE = "variance covariate"
    VARIANCE_GROUPS = "variance groups"
    TEST_FORMULA = "test formula"

    def __str__(self) -> str:
        return self.value
