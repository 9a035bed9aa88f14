"""Names beside a few points of a scatter, placed so that none covers another.

Places are in points, from the lower left corner of the axes.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hetreg.arrays import Array
from hetreg.report.plots import palette
from hetreg.report.plots.canvas import Canvas
from hetreg.report.plots.marks import halo
from hetreg.report.plots.text import short_labels, text_height, text_width, without_mathematics

if TYPE_CHECKING:
    from matplotlib.transforms import Bbox

_SIZE = 8
_MAX_LENGTH = 24

# The axes may come out larger than expected, which moves the names by a little against each other.
_PADDING = 2

# A name is tried in each direction, at each of these distances from its point's edge in turn.
_DIRECTIONS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1))
_DISTANCES = (0, 10, 22, 36, 52, 70, 90)


def name_points(canvas: Canvas, names: Iterable[object], x: Array, y: Array, areas: Array) -> None:
    """Write each name by its point, or at the end of a line from it. The limits must be final."""
    from matplotlib.transforms import Bbox

    ax = canvas.ax
    ax.autoscale_view()
    shares = (ax.transScale + ax.transLimits).transform(np.column_stack([x, y]))
    centres = shares * [canvas.width, canvas.height]
    radii = np.sqrt(areas) / 2

    room = Bbox.from_bounds(0, 0, canvas.width, canvas.height - canvas.height_of_key - 2 * _PADDING)
    taken = [Bbox([centre - r, centre + r]) for centre, r in zip(centres, radii, strict=True)]

    for i, name in enumerate(short_labels(names, _MAX_LENGTH)):
        half_size = np.array([text_width(name, _SIZE), text_height(name, _SIZE)]) / 2 + _PADDING
        places = list(_places_around(centres[i], radii[i], half_size))
        choice = _first_free(places, room, taken)
        taken.append(places[choice])

        is_adjacent = choice < len(_DIRECTIONS)
        leader = {"arrowstyle": "-", "color": palette.GUIDE, "linewidth": 0.6, "shrinkB": radii[i]}
        ax.annotate(
            without_mathematics(name),
            xy=(x[i], y[i]),
            xytext=places[choice].get_points().mean(axis=0) - centres[i],
            textcoords="offset points",
            ha="center",
            va="center",
            size=_SIZE,
            arrowprops=None if is_adjacent else leader,
            path_effects=halo(ax),
        )


def _places_around(centre: Array, radius: float, half_size: Array) -> Iterator[Bbox]:
    """The boxes that a name could take, with the nearest first."""
    from matplotlib.transforms import Bbox

    for distance in _DISTANCES:
        for direction in _DIRECTIONS:
            middle = centre + np.array(direction) * (radius + distance + half_size + 0.5)
            yield Bbox([middle - half_size, middle + half_size])


def _first_free(places: Sequence[Bbox], room: Bbox, taken: Sequence[Bbox]) -> int:
    """The position of the first place that is within the room and clear, or else of the nearest."""
    for position, place in enumerate(places):
        is_within = room.contains(*place.min) and room.contains(*place.max)
        if is_within and place.count_overlaps(taken) == 0:
            return position
    return 0
