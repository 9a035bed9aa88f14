"""`load`, and the `SavedFit` that it gives. `hetreg.saved` reads the file."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn, TypeAlias

from hetreg.base_fit import BaseFit, NoSuchValue, Vcov
from hetreg.errors import HetregError, needs_rows
from hetreg.files import write_whole
from hetreg.result import Fit

if TYPE_CHECKING:
    from hetreg.saved.inference import SavedInference


def load(
    path: str | os.PathLike[str], functions: Mapping[str, Callable[..., object]] | None = None
) -> SavedFit:
    """Open a file that `Fit.save` wrote, in this release or an earlier one.

    A file is data, and loading it runs no code from it. Its expressions may use operators, hetreg's
    own functions, a fixed list of numpy's elementwise ones, and what `functions` names. A damaged,
    foreign or newer file is an error.

    Parameters
    ----------
    functions
        Any functions of your own that the fit called, by the names that it called them.

    Examples
    --------
    >>> import tempfile
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> def hinge(x):
    ...     return (x - 5).clip(0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hr.fit("y ~ x + hinge(x)", data=df).save(f"{folder}/fit.json")
    ...     saved = hr.load(f"{folder}/fit.json", functions={"hinge": hinge})
    >>> saved.params.index.tolist()
    ['Intercept', 'x', 'hinge(x)']
    """
    from hetreg.saved import storage  # few programs need it

    return SavedFit(*storage.read(path, functions))


@dataclass(frozen=True, eq=False, repr=False)
class SavedFit(BaseFit):
    """A fit without its rows, under the covariance that it was saved with. `load` makes it.

    It has the coefficients, statistics, tables, Wald tests and predictions of the `Fit`, and works
    in `compare`, `plot_coefficients` and `calibrate`. What needs the rows is refused: residuals,
    another covariance, an update, margins and tests of the errors.

    Where each contrast has df of its own, as under Satterthwaite's, those came from the rows. A
    contrast then takes the least df among the coefficients in it.

    Examples
    --------
    >>> import tempfile
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hr.fit("y ~ x", data=df, weights="1/x").save(f"{folder}/fit.json")
    ...     saved = hr.load(f"{folder}/fit.json")
    >>> saved.predict({"x": [2.0]}).round(2).tolist()
    [4.98]
    """

    _saved: SavedInference
    _content: bytes

    def with_vcov(self, vcov: Vcov | None) -> SavedFit:
        """The same fit, if `vcov` is None or names its own covariance. Any other needs the rows."""
        label = self._saved.covariance.label
        if vcov is None or (isinstance(vcov, str) and vcov.casefold() == label.casefold()):
            return self
        raise HetregError(
            f"To work out a covariance needs the rows, and a saved fit has none. Leave vcov out "
            f"for its own, which is {label}. For another, fit the data again."
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a copy of the file that it was loaded from, whole or not at all."""
        from hetreg.saved import storage

        write_whole(storage.checked_target(path), self._content)

    if not TYPE_CHECKING:  # or a type checker would take any name for an attribute

        def __getattr__(self, name):
            if not name.startswith("_") and hasattr(Fit, name):
                raise NoSuchValue(needs_rows(name))
            raise AttributeError(f"'SavedFit' object has no attribute {name!r}")

    @property
    def _inference(self) -> SavedInference:
        return self._saved

    def _fitted_values(self) -> NoReturn:
        raise HetregError(
            "A saved fit has none of the rows that it was fitted on. Pass predict the data."
        )


AnyFit: TypeAlias = Fit | SavedFit
