"""From a fit to a file and back, with a message that names the file for whatever goes wrong."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from hetreg.cautions import muted, warn_of
from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.files import as_path
from hetreg.inference.fit_inference import FitInference
from hetreg.saved import json_file
from hetreg.saved.document import read_document, write_document
from hetreg.saved.inference import SavedInference
from hetreg.saved.variables import OwnFunctions

# Whoever writes one of these expects something other than JSON.
_OTHER_FORMATS = (
    *(".pkl", ".pickle", ".joblib", ".rds", ".gz", ".zip"),
    *(".csv", ".xlsx", ".docx", ".tex", ".typ", ".html", ".md", ".txt"),
)

_ADVICE_ON_SIZE = (
    "Absorb a factor with many levels, as in 'y ~ x | firm', or use fewer replicates in a "
    "bootstrap. To keep only the table, use m.summary().save(path)"
)


class Loaded(NamedTuple):
    inference: SavedInference
    content: bytes
    """The file, for saving it again."""


def content_of(inference: FitInference) -> bytes:
    """The file of a fit. It is read back first, so that none is written that would not load."""
    with _explaining("Cannot save the fit"), muted() as collector:
        document, functions = write_document(inference)
        content = json_file.to_bytes(document)
        del document  # it may be as large as the copy that is read back

        try:
            read_document(json_file.from_bytes(content), functions)
        except json_file.TooLarge as error:
            raise HetregError(f"{error}. {_ADVICE_ON_SIZE}") from None

    # The fit has warned of the rest already.
    warn_of(one for one in collector.cautions if one.code == "unsaved-variance-model")
    return content


def checked_target(path: str | os.PathLike[str]) -> Path:
    """Where to save a fit. Check it first, since a large fit takes long to turn into a file."""
    target = as_path(path, example="assay.json")
    if target.suffix.lower() in _OTHER_FORMATS:
        raise HetregError(
            f"A fit is saved as JSON, and {short_repr(str(path))} names another format. End it in "
            ".json, or for a table, use m.summary().save(path)."
        )
    return target


def read(path: str | os.PathLike[str], functions: OwnFunctions | None) -> Loaded:
    source = as_path(path, example="assay.json")
    functions = _checked_functions(functions)

    with _explaining(f"Cannot load {short_repr(str(path))}"):
        content = json_file.read_bytes(source)
        return Loaded(read_document(json_file.from_bytes(content), functions), content)


def _checked_functions(functions: object) -> OwnFunctions:
    if functions is None:
        return {}

    if isinstance(functions, Mapping):
        are_named = all(isinstance(name, str) for name in functions)
        if are_named and all(map(callable, functions.values())):
            return dict(functions)

    raise HetregError(
        "functions must be a dict from names to functions, as in {'hinge': hinge}; got "
        f"{short_repr(functions)}."
    )


@contextmanager
def _explaining(what_failed: str) -> Iterator[None]:
    """Put `what_failed` before the message of any error, most of which are only clauses."""
    try:
        yield
    except MemoryError:
        raise HetregError(f"{what_failed}: it needs more memory than there is.") from None
    except HetregError as error:
        raise HetregError(f"{what_failed}: {str(error).removesuffix('.')}.") from None
