"""The coefficients of a saved fit. `linalg/coefficients.py` defines the shift and the centring."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array
from hetreg.linalg.coefficients import FittedCoefficients
from hetreg.saved.fields import Document, Fields, write_array


@dataclass(frozen=True, eq=False)
class SavedCoefficients(FittedCoefficients):
    """Each field is what the method of a like name gave in the fit."""

    estimates: Array
    centre: Array
    norms: Array
    null_vectors: Array

    @property
    def params(self) -> Array:
        return self.estimates.copy()

    @property
    def shift(self) -> Array:
        return self.centre

    @property
    def column_norms(self) -> Array:
        return self.norms

    def null_space(self) -> Array:
        return self.null_vectors


def write_coefficients(ls: FittedCoefficients) -> Document:
    return {
        "kept": ls.kept.tolist(),
        "estimates": write_array(ls.params),
        "centred": write_array(ls.centred_params),
        "centre": write_array(ls.shift),
        "column_norms": write_array(ls.column_norms),
        "null_space": write_array(ls.dependencies.T),
    }


def read_coefficients(fields: Fields) -> SavedCoefficients:
    centred = fields.array("centred", [None])
    n_columns = len(centred)

    kept = fields.positions("kept", n_columns)
    if (np.diff(kept) <= 0).any():
        raise fields.error("kept", "must be in increasing order")

    return SavedCoefficients(
        kept=kept,
        centred_params=centred,
        estimates=fields.array("estimates", [len(kept)]),
        centre=fields.array("centre", [n_columns + 1]),
        norms=fields.array("column_norms", [n_columns], least=0),
        null_vectors=fields.array("null_space", [n_columns - len(kept), n_columns]).T,
    )
