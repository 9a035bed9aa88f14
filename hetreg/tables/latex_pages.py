"""How a table is shared out among LaTeX's pages, since a ``tabular`` cannot break across them.

The plan holds for the ``article`` class at 10, 11 and 12 points, whose page is among the smallest.
Heights are in lines, and widths in ems.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from hetreg.tables.grouping import row_groups
from hetreg.tables.layout import Cell, Layout, Section
from hetreg.tables.parts import Page, Part
from hetreg.tables.splitting import plan_parts
from hetreg.tables.typefaces import COMPUTER_MODERN, SAFE_SHARE

# A line has at least 36.8 ems in \footnotesize, and 43.3 in type of 7 points.
PAGE = Page(COMPUTER_MODERN, easy_room=36.0, room=43.0, gap=0.5)

# A page holds 37.8 lines at 12 points. In \scriptsize it holds 57.
PAGE_LINES = 36.0
_CROWDED_PAGE_LINES = 55.0

_CAPTION_WIDTH = 27.0  # a line, less "Table 1:"
_CAPTION_SPACE = 1.5
_RULE_HEIGHT = 0.6
_GROUP_SPACE = 0.25


class Piece(NamedTuple):
    """As much of a table as is set in one ``tabular``."""

    part: Part
    title: Sequence[str]
    sections: Sequence[Section]
    footer: Sequence[str]
    height: float
    """Without the caption."""


class Pagination(NamedTuple):
    pieces: list[Piece]
    loose_footer: Sequence[str]
    """Notes that are too long to share a page with the table, and follow it as paragraphs."""


def caption_height(caption: str | None) -> float:
    if caption is None:
        return 0.0
    return _CAPTION_SPACE + _n_lines([caption], _CAPTION_WIDTH)


def paginate(layout: Layout, caption: str | None) -> Pagination:
    """The table in as few pieces as will each fit a page."""
    parts = plan_parts(layout, PAGE)

    footer, loose_footer = layout.footer, []
    if _prose_height(footer, parts[-1]) > PAGE_LINES / 2:
        whole = _piece(parts[-1], layout.title, parts[-1].sections, footer)
        if not _fits_one_page(whole, caption):
            footer, loose_footer = [], footer

    pieces = []
    for part in parts:
        title = layout.title if part is parts[0] else []
        whole = _piece(part, title, part.sections, footer if part is parts[-1] else [])
        pieces += [whole] if _fits_one_page(whole, caption) else _split_by_rows(whole, caption)
    return Pagination(pieces, loose_footer)


def _fits_one_page(piece: Piece, caption: str | None) -> bool:
    return piece.height / _CROWDED_PAGE_LINES + caption_height(caption) / PAGE_LINES <= 1


def _split_by_rows(whole: Piece, caption: str | None) -> list[Piece]:
    """Pieces that fill a page in type of the usual size, each under the header."""
    part = whole.part
    room = PAGE_LINES - _piece(part, [], [], []).height - _CAPTION_SPACE - 1
    used = _prose_height(whole.title, part) + caption_height(caption)
    room = max(room, PAGE_LINES / 4)  # under a very tall header, the type gets smaller instead

    pages: list[list[Section]] = [[]]
    for section in whole.sections:
        groups = row_groups(section) or [[]]
        for i, group in enumerate(groups):
            continues = [k > 0 for k in range(len(group))]
            alone = Section(section.heading, group, continues)
            height = _section_height(alone, part) if i == 0 else _group_height(group, part)

            is_above_footer = section is whole.sections[-1] and i == len(groups) - 1
            footer_height = _prose_height(whole.footer, part) if is_above_footer else 0.0
            if pages[-1] and used + height + footer_height > room:
                pages.append([])
                used, height = 0.0, _section_height(alone, part)
            used += height

            if i == 0 or not pages[-1]:
                pages[-1].append(Section(section.heading, [], []))
            pages[-1][-1].rows.extend(group)
            pages[-1][-1].continues.extend(continues)

    return [
        _piece(
            part,
            whole.title if sections is pages[0] else [],
            sections,
            whole.footer if sections is pages[-1] else [],
        )
        for sections in pages
    ]


def _piece(
    part: Part, title: Sequence[str], sections: Sequence[Section], footer: Sequence[str]
) -> Piece:
    height = 2 * _RULE_HEIGHT + part.n_lines(part.header)
    if spanners := part.spanners:
        lines = [_n_lines([spanner.text], part.width_under(spanner)) for spanner in spanners]
        height += _RULE_HEIGHT + max(lines)

    height += sum(_section_height(section, part) for section in sections)
    height += _prose_height([*title, *footer], part)
    return Piece(part, title, sections, footer, height)


def _section_height(section: Section, part: Part) -> float:
    height = _RULE_HEIGHT + sum(_group_height(group, part) for group in row_groups(section))
    if section.heading:
        height += _prose_height([section.heading], part)
    return height


def _group_height(group: Sequence[Sequence[Cell]], part: Part) -> float:
    space = _GROUP_SPACE if len(group) > 1 else 0.0
    return space + sum(part.n_lines(row) for row in group)


def _prose_height(lines: Sequence[str], part: Part) -> float:
    return _n_lines(lines, SAFE_SHARE * part.inner_width)


def _n_lines(texts: Sequence[str], width: float) -> int:
    return sum(COMPUTER_MODERN.n_lines(text, width) for text in texts)
