"""What is wrong with the look of a figure, judged from the boxes of all that is drawn."""

from itertools import combinations

import numpy as np
from matplotlib.collections import PathCollection
from matplotlib.text import Text


def faults(axes):
    """Text that is clipped or overlaps, legends of one entry, and keys that cover marks."""
    figure = np.ravel(axes)[0].figure
    figure.draw_without_rendering()

    texts = [*figure.texts, *(text for ax in figure.axes for text in _texts_of(ax))]
    boxes = [
        (text.get_text(), _box(text)) for text in texts if text.get_text() and text.get_visible()
    ]

    found = [f"clipped: {name}" for name, box in boxes if not _is_within(box, figure.bbox)]
    for (first, first_box), (second, second_box) in combinations(boxes, 2):
        if first_box.padded(-0.5).overlaps(second_box.padded(-0.5)):
            found.append(f"overlap: {first} | {second}")

    for ax in figure.axes:
        keys = [_box(text) for text in ax.texts if text.get_gid()]
        if legend := ax.get_legend():
            keys.append(legend.get_window_extent())
            if len(legend.get_texts()) < 2:
                found.append("a legend of one entry")
        if any(key.count_contains(points) for key in keys for points in _marks_of(ax)):
            found.append(f"the key covers marks: {ax.get_title()}")
    return found


def _texts_of(ax):
    texts = [ax.title, *ax.texts]
    if legend := ax.get_legend():
        texts += [legend.get_title(), *legend.get_texts()]

    for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
        low, high = sorted(axis.get_view_interval())
        ticks = zip(axis.get_majorticklocs(), axis.get_major_ticks(), strict=False)
        texts += [tick.label1 for place, tick in ticks if low <= place <= high]
        texts += [axis.label, axis.get_offset_text()]
    return texts


def _box(text):
    """Without any line that leads to it."""
    return Text.get_window_extent(text)


def _is_within(box, outer):
    return (box.min >= outer.min - 0.5).all() and (box.max <= outer.max + 0.5).all()


def _marks_of(ax):
    """The pixels of the points, and of the corners of the lines, bars and bands."""
    for line in ax.lines:
        yield line.get_transform().transform(line.get_xydata())
    for patch in ax.patches:
        yield patch.get_verts()
    for marks in ax.collections:
        if isinstance(marks, PathCollection):
            yield ax.transData.transform(marks.get_offsets())
        elif paths := marks.get_paths():
            yield ax.transData.transform(np.vstack([path.vertices for path in paths]))
