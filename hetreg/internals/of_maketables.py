"""Steer maketables to its plug-in format, which is the only way for it to see absorbed effects.

maketables tries its built-in readers before the plug-in format. Its reader for statsmodels claims
any object that has ``params``, ``bse`` and ``pvalues``, as a `Fit` does, and it knows nothing of
absorbed effects or of the within R². The public ``register_extractor`` does not help, because it
adds a reader only after that one.

So a fit with absorbed effects has no ``pvalues`` when it is maketables that asks. The reader for
statsmodels then passes it by, and the plug-in attributes are read. Nothing in maketables is
imported or changed, so the order of imports does not matter.

This rests on the way in which that reader recognises a model. It can be deleted once maketables
tries the plug-in format first.
"""

from __future__ import annotations

from hetreg.errors import caller


def hide_from_maketables(attribute: str) -> None:
    """Raise AttributeError if the code that called into hetreg is that of maketables."""
    frame, _ = caller()
    module = str(frame.f_globals.get("__name__"))
    if module.split(".")[0] == "maketables":
        raise AttributeError(f"{attribute} is hidden from maketables, which has a plug-in to read.")
