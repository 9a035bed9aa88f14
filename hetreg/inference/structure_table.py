"""The parameters of the error model Ω in print.

There is one panel for the variance model and one for the correlation structure. They make up
`Fit.structure_table`, and also stand under the coefficients in `Fit.summary`.
"""

from __future__ import annotations

from collections.abc import Sequence

from hetreg.cautions import carry_over
from hetreg.estimators.fitted_model import FittedModel
from hetreg.formula.roles import MatrixRole
from hetreg.inference import describe, naming
from hetreg.inference.model_inference import ModelInference
from hetreg.inference.structure import StructureParam, structure_frame
from hetreg.tables import headings, numbers
from hetreg.tables.layout import Layout, Panel
from hetreg.tables.names import Heading, Name
from hetreg.tables.table import Table


def structure_table(inference: ModelInference, alpha: float) -> Table:
    """Each parameter of Ω, with its standard error and its interval of level 1 − α."""
    model = inference.model
    carry_over(model.cautions)

    params, notes = inference.error_model(alpha)
    if not describe.structure_headings(model):
        notes = ["The fit has no variance model and no correlation structure"]

    layout = Layout(
        title=[describe.headline(model)],
        header=[
            headings.TERM,
            headings.ESTIMATE,
            headings.STD_ERROR,
            *numbers.interval_ends(alpha),
        ],
        body=[],
        panels=structure_panels(model, params, digits=4, n_test_columns=0),
        notes=[
            describe.rows(model),
            *describe.weights(model),
            describe.residual_sd(model),
            *notes,
        ],
        vocabulary=naming.vocabulary(model),
    )
    return Table(layout, structure_frame(params))


def structure_panels(
    model: FittedModel, params: Sequence[StructureParam], digits: int, n_test_columns: int
) -> list[Panel]:
    """A panel for each part of the error model that the fit has.

    Under a table of coefficients, `n_test_columns` columns (t, df and p) come between the standard
    error and the interval. They are left empty.
    """
    variance_names: dict[str, Name] = {}
    for role, design_info in model.source.design_infos.items():
        if role is not MatrixRole.REGRESSORS:
            variance_names |= naming.coefficient_names(design_info)

    def row(param: StructureParam) -> list[str]:
        name: Name = Heading(param.term)
        if param.part == "variance":
            name = variance_names.get(param.term, name)
        return [name, *_cells(param, digits, n_test_columns)]

    return [
        Panel(Heading(heading, [part]), [row(param) for param in params if param.part == part])
        for part, heading in describe.structure_headings(model).items()
    ]


def _cells(param: StructureParam, digits: int, n_test_columns: int) -> list[str]:
    estimate = numbers.estimate(param.estimate, digits, param.std_error)
    std_error = low = high = ""
    if param.has_std_error:
        std_error = numbers.estimate(param.std_error, digits)
    if param.has_std_error or param.has_interval:
        low = numbers.estimate(param.conf_low, digits, param.std_error)
        high = numbers.estimate(param.conf_high, digits, param.std_error)

    empty_cells = [""] * n_test_columns
    return [estimate, std_error, *empty_cells, low, high]
