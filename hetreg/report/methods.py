"""Where a comparison says what each column fitted, and how.

What all the columns share is said once, in the notes. Responses that differ stand above their
columns, and an estimator or a covariance that differs has a row, unless the headings name it.
`columns` is a dict from each column's heading to its Fit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hetreg.fit_parts import unpack_fit
from hetreg.inference import naming
from hetreg.report.selection import solution_of
from hetreg.result import Fit
from hetreg.tables.layout import Row, Spanner
from hetreg.tables.names import Heading, Name, Phrase
from hetreg.tables.relabelling import joined_spanners


def response_spanners(columns: Mapping[str, Fit]) -> list[Spanner]:
    responses = _responses(columns)
    if not _needs_own_cells(responses, columns):
        return []
    return joined_spanners([Spanner(name, j, j + 1) for j, name in enumerate(responses, start=1)])


def method_rows(columns: Mapping[str, Fit]) -> list[Row]:
    cells_by_title = {"Estimator": _estimators(columns), "Covariance": _covariance_names(columns)}
    return [
        [Heading(title), *cells]
        for title, cells in cells_by_title.items()
        if _needs_own_cells(cells, columns)
    ]


def shared_notes(columns: Mapping[str, Fit]) -> list[str]:
    """Such as "Response: y. Estimator: OLS. Covariance: HC3", and then the rows dropped."""
    clauses = []
    if _are_alike(responses := _responses(columns)):
        clauses.append(Phrase.of("Response: ", responses[0]))
    if _are_alike(estimators := _estimators(columns)):
        clauses.append(Phrase.of("Estimator: ", estimators[0]))

    if share_covariance(columns):
        _, covariance = unpack_fit(next(iter(columns.values())))
        clauses.append(naming.covariance_line(covariance))
    elif _are_alike(names := _covariance_names(columns)):
        clauses.append(Phrase.of("Covariance: ", names[0]))

    return [Phrase.joining(". ", [*clauses, _dropped_rows(columns)])]


def share_covariance(columns: Mapping[str, Fit]) -> bool:
    """Whether one description, with any clusters or lags, serves the covariance of every column."""
    covariances = [covariance for _, covariance in map(unpack_fit, columns.values())]
    return _are_alike([covariance.label for covariance in covariances])


def _dropped_rows(columns: Mapping[str, Fit]) -> Phrase:
    headings_by_count: dict[int, list[Name]] = {}
    for heading, m in columns.items():
        n_dropped = solution_of(m).source.row_counts.dropped
        headings_by_count.setdefault(n_dropped, []).append(Name(heading))

    if len(headings_by_count) == 1:
        return Phrase.of(f"Rows dropped: {n_dropped:,}")

    counts = [
        Phrase.of(f"{count:,} in ", Phrase.joining(", ", headings))
        for count, headings in headings_by_count.items()
    ]
    return Phrase.of("Rows dropped: ", Phrase.joining("; ", counts))


def _responses(columns: Mapping[str, Fit]) -> list[Name]:
    return [naming.response_name(solution_of(m)) for m in columns.values()]


def _estimators(columns: Mapping[str, Fit]) -> list[Name]:
    return [Name(solution_of(m).estimator.value) for m in columns.values()]


def _covariance_names(columns: Mapping[str, Fit]) -> list[Name]:
    return [Name(m.cov_type) for m in columns.values()]


def _needs_own_cells(texts: Sequence[str], columns: Mapping[str, Fit]) -> bool:
    """Whether the texts differ by column, and are not the headings themselves."""
    return not _are_alike(texts) and list(texts) != list(columns)


def _are_alike(texts: Sequence[str]) -> bool:
    return len(set(texts)) == 1
