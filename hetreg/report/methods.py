"""Where a comparison says what each column fitted, and how.

What all the columns share is said once, in the notes. Responses that differ stand above their
columns, and an estimator or a covariance that differs has a row, unless the headings name it.
`columns` is a dict from each column's heading to its Fit or SavedFit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hetreg.base_fit import BaseFit
from hetreg.fit_parts import inference_of
from hetreg.inference import naming
from hetreg.report.selection import model_of
from hetreg.tables.layout import Row, Spanner
from hetreg.tables.names import Heading, Name, Phrase, as_name
from hetreg.tables.relabelling import joined_spanners


def response_spanners(columns: Mapping[str, BaseFit]) -> list[Spanner]:
    responses = _responses(columns)
    if not _needs_own_cells(responses, columns):
        return []
    return joined_spanners([Spanner(name, j, j + 1) for j, name in enumerate(responses, start=1)])


def method_rows(columns: Mapping[str, BaseFit]) -> list[Row]:
    cells_by_title = {"Estimator": _estimators(columns), "Covariance": _covariance_names(columns)}
    return [
        [Heading(title), *cells]
        for title, cells in cells_by_title.items()
        if _needs_own_cells(cells, columns)
    ]


def shared_notes(columns: Mapping[str, BaseFit]) -> list[str]:
    """Such as "Response: y. Estimator: OLS. Covariance: HC3", and then the rows dropped."""
    clauses = []
    if _are_alike(responses := _responses(columns)):
        clauses.append(Phrase.of("Response: ", responses[0]))
    if _are_alike(estimators := _estimators(columns)):
        clauses.append(Phrase.of("Estimator: ", estimators[0]))

    if share_covariance(columns):
        covariance = inference_of(next(iter(columns.values()))).covariance
        clauses.append(naming.covariance_line(covariance))
    elif _are_alike(names := _covariance_names(columns)):
        clauses.append(Phrase.of("Covariance: ", names[0]))

    return [Phrase.joining(". ", [*clauses, _dropped_rows(columns)])]


def share_covariance(columns: Mapping[str, BaseFit]) -> bool:
    """Whether one description, with any clusters or lags, serves the covariance of every column."""
    return _are_alike([inference_of(m).covariance.label for m in columns.values()])


def _dropped_rows(columns: Mapping[str, BaseFit]) -> Phrase:
    headings_by_count: dict[int, list[Name]] = {}
    for heading, m in columns.items():
        n_dropped = model_of(m).source.row_counts.dropped
        headings_by_count.setdefault(n_dropped, []).append(as_name(heading))

    if len(headings_by_count) == 1:
        return Phrase.of(f"Rows dropped: {n_dropped:,}")

    counts = [
        Phrase.of(f"{count:,} in ", Phrase.joining(", ", headings))
        for count, headings in headings_by_count.items()
    ]
    return Phrase.of("Rows dropped: ", Phrase.joining("; ", counts))


def _responses(columns: Mapping[str, BaseFit]) -> list[Name]:
    return [naming.response_name(model_of(m)) for m in columns.values()]


def _estimators(columns: Mapping[str, BaseFit]) -> list[Name]:
    return [Name(model_of(m).estimator.value) for m in columns.values()]


def _covariance_names(columns: Mapping[str, BaseFit]) -> list[Name]:
    return [Name(m.cov_type) for m in columns.values()]


def _needs_own_cells(texts: Sequence[str], columns: Mapping[str, BaseFit]) -> bool:
    """Whether the texts differ by column, and are not the headings themselves."""
    return not _are_alike(texts) and list(texts) != list(columns)


def _are_alike(texts: Sequence[str]) -> bool:
    return len(set(texts)) == 1
