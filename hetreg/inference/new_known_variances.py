"""What new rows must supply for a prediction interval after `AdditiveVariance`.

A new row's error has the variance τ² + v, for its own v. With v = 0 the interval is for its true
effect.
"""

from __future__ import annotations

from hetreg.data.dataset import Dataset
from hetreg.errors import HetregError, listing
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.fitted_model import FittedModel
from hetreg.options import PerRow

_WHAT_TO_GIVE = "A variance of 0 predicts a true effect, and one above 0 a new study's estimate."


def check_new_known_variances(
    model: FittedModel, newdata: Dataset, weights: PerRow | float | None
) -> None:
    """Refuse new rows that do not give their v, if the fit has an `AdditiveVariance`."""
    terms = model.source.spec.variance_terms
    if terms is None or not has_additive_variance(model):
        return
    (known,) = terms.variables

    if not known.reads_only_columns:
        raise HetregError(
            "A prediction interval needs each new row's known variance, and AdditiveVariance got "
            "its values from outside the data. Make them a column of both tables, and fit again "
            f"with its name, as in AdditiveVariance('v'). {_WHAT_TO_GIVE}"
        )

    if weights is not None:
        raise HetregError(
            "weights= does not apply after AdditiveVariance. Leave it out, and give the "
            f"{known.title} in the new data. {_WHAT_TO_GIVE}"
        )

    if absent := [name for name in known.column_names if name not in newdata.column_positions]:
        raise HetregError(
            f"A prediction interval needs each new row's {known.title}, and the new data has no "
            f"column {listing([repr(name) for name in absent])}. Add it. {_WHAT_TO_GIVE}"
        )
