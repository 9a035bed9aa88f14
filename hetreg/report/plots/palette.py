"""The colours of every plot. Nothing is told by its colour alone.

They are Okabe and Ito's, which readers with any common kind of colour blindness can tell apart.
Things that differ in colour also differ in marker or in line style, and so survive in grey.
"""

from __future__ import annotations

from typing import NamedTuple

_BLUE = "#0072B2"
_VERMILION = "#D55E00"
_GREEN = "#009E73"
_PURPLE = "#CC79A7"
_ORANGE = "#E69F00"
_SKY_BLUE = "#56B4E9"

DATA = _BLUE
"""For the rows, the estimates and the draws."""
FITTED = _VERMILION
"""For the solid line that sums them up."""
GUIDE = "0.5"
"""For a rule at 0, or a band of what chance would give."""

# Their yellow is left out, being faint on white. The three lists have lengths with no common
# factor, so that series which share a colour differ in grey as well.
_MARKERS = ("o", "s", "^", "D", "v")
LINE_STYLES = ("-", "--", ":", "-.")


class Look(NamedTuple):
    colour: str
    marker: str
    line_style: str


def look_of_series(i: int) -> Look:
    """How to draw the i-th of several models or groups, from 0."""
    colours = (_BLUE, _VERMILION, _GREEN, ink(), _SKY_BLUE, _ORANGE, _PURPLE)
    return Look(
        colours[i % len(colours)], _MARKERS[i % len(_MARKERS)], LINE_STYLES[i % len(LINE_STYLES)]
    )


def ink() -> str:
    """For a broken line beside the solid one: black, or white in a style with a dark background."""
    from matplotlib import rcParams
    from matplotlib.colors import to_hex

    return str(to_hex(rcParams["text.color"]))
