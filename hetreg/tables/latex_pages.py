"""How a table is shared out among LaTeX's pages, since a ``tabular`` cannot break across them.

A *piece* is as much of a part as goes on one page. Heights are in lines of the table's type, and
widths in its ems.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from hetreg.tables.grouping import has_room_below, row_groups
from hetreg.tables.latex_sizes import SCRIPT, SIZES, SMALLEST, USUAL, TypeSize
from hetreg.tables.layout import Cell, Layout, Section
from hetreg.tables.minus import with_minus_signs
from hetreg.tables.parts import Page, Part
from hetreg.tables.splitting import plan_parts
from hetreg.tables.typefaces import COMPUTER_MODERN, SAFE_SHARE

# A table of 36 ems fits in about \footnotesize.
_PAGE = Page(COMPUTER_MODERN, easy_room=36.0, room=SMALLEST.room, gap=SMALLEST.gap)

_CAPTION_WIDTH = 27.0  # a line, less "Table 1:"
_CAPTION_SPACE = 1.5
_RULE_HEIGHT = 0.6
_GROUP_SPACE = 0.25

# No page breaks inside a panel or a note of up to so many lines.
_MAX_UNBROKEN_LINES = 8

# Under a very tall header, a page still takes this share of its rows, and TeX shrinks the type.
_LEAST_SHARE_FOR_ROWS = 0.25


@dataclass(frozen=True)
class Piece:
    """As much of a table as is set in one ``tabular``."""

    part: Part
    size: TypeSize
    """The largest type that it may take."""
    caption_share: float
    """How much of the page's height goes to the caption, or to the line that says "continued"."""
    title: Sequence[str] = ()
    sections: Sequence[Section] = ()
    sections_height: float = 0.0
    """Summed as rows are added, so that none is measured twice."""
    footer: Sequence[str] = ()
    has_header: bool = True
    """It has none if it holds only the rest of some long notes."""

    @property
    def height(self) -> float:
        """Without the caption."""
        height = _prose_height(self.title, self.part) + self.sections_height
        if self.has_header:
            height += _header_height(self.part)
        return height + self.size.note_scale * _n_lines(self.footer, self.note_width)

    @property
    def spare_lines(self) -> float:
        """How many more its page has room for. It is negative if the piece is too tall."""
        return self.size.page_lines * (1 - self.caption_share) - self.height

    @property
    def note_width(self) -> float:
        """In ems of the notes' own type."""
        return SAFE_SHARE * self.part.inner_width / self.size.note_scale

    def with_section(self, section: Section) -> Piece:
        height = self.sections_height + _section_height(section, self.part)
        return replace(self, sections=[*self.sections, section], sections_height=height)

    def with_more_rows(self, block: Section) -> Piece:
        """With these rows at the end of its last section."""
        *earlier, last = self.sections
        longer = Section(last.heading, last.rows + block.rows, last.continues + block.continues)
        height = self.sections_height + _rows_height(block, self.part)
        return replace(self, sections=[*earlier, longer], sections_height=height)

    def with_notes(self, notes: Sequence[str]) -> Piece:
        return replace(self, footer=[*self.footer, *notes])

    def next_page(self) -> Piece:
        """An empty piece to follow it."""
        return Piece(self.part, self.size, _caption_share(""))


def paginate(layout: Layout, caption: str | None) -> list[Piece]:
    """The table in pieces that each fit a page."""
    parts = plan_parts(layout, _PAGE)
    wide_enough = (size for size in SIZES if all(map(size.is_wide_enough, parts)))
    size = next(wide_enough, SMALLEST)

    wholes = [_whole(part) for part in parts]
    wholes[0] = replace(wholes[0], caption_share=_caption_share(caption), title=layout.title)
    wholes[-1] = wholes[-1].with_notes(layout.footer)

    # To stay on one page a part may shrink to \scriptsize, or further if its width needs that.
    crowded = SMALLEST if size is SMALLEST else SCRIPT
    if all(replace(whole, size=crowded).spare_lines >= 0 for whole in wholes):
        return wholes

    # The pages are filled for one size of type, so that all of them get it.
    return [piece for whole in wholes for piece in _split(replace(whole, size=size))]


def _whole(part: Part) -> Piece:
    piece = Piece(part, USUAL, _caption_share(""))
    for section in part.sections:
        piece = piece.with_section(section)
    return piece


def _split(whole: Piece) -> list[Piece]:
    """Fill each page in turn, with the rows and then with the notes."""
    if whole.spare_lines >= 0:
        return [whole]

    pieces = [replace(whole, sections=[], sections_height=0.0, footer=[])]
    blocks = [
        (section, block) for section in whole.sections for block in _blocks(section, whole.part)
    ]

    previous = None
    for section, block in blocks:
        fresh = whole.next_page().with_section(block)
        if section is previous:
            fuller = pieces[-1].with_more_rows(block)
        else:
            fuller = pieces[-1].with_section(block)
        previous = section

        # The last rows go wherever the notes do, if one page can hold both.
        is_last = block is blocks[-1][1]
        notes = whole.footer if is_last and fresh.with_notes(whole.footer).spare_lines >= 0 else []

        if not pieces[-1].sections or _fits(fuller.with_notes(notes)):
            pieces[-1] = fuller
        else:
            pieces.append(fresh)

    return pieces[:-1] + _flow_notes(pieces[-1], whole.footer)


def _blocks(section: Section, part: Part) -> Iterator[Section]:
    """The runs of the section's rows inside which no page should break."""
    if _section_height(section, part) <= _MAX_UNBROKEN_LINES or not section.rows:
        yield section
        return

    for group in row_groups(section):
        yield Section(section.heading, group, continues=[i > 0 for i in range(len(group))])


def _fits(piece: Piece) -> bool:
    if piece.spare_lines >= 0:
        return True
    below_header = replace(piece, title=[], has_header=False).height
    return below_header <= _LEAST_SHARE_FOR_ROWS * piece.size.page_lines


def _flow_notes(last: Piece, notes: Sequence[str]) -> list[Piece]:
    """The last piece with the notes that it has room for, and then pages for any others."""
    pieces = [last]
    for note in notes:
        rest = with_minus_signs(note)
        while not _fits(pieces[-1].with_notes([rest])):
            n_lines = int(pieces[-1].spare_lines / last.size.note_scale)
            if n_lines > 0 and _n_lines([rest], last.note_width) > _MAX_UNBROKEN_LINES:
                start, rest = COMPUTER_MODERN.parted(rest, last.note_width, n_lines)
                pieces[-1] = pieces[-1].with_notes([start])
            pieces.append(replace(last.next_page(), has_header=False))
        pieces[-1] = pieces[-1].with_notes([rest])
    return pieces


# Heights


def _caption_share(caption: str | None) -> float:
    """A caption keeps the document's own size, whatever that of the table."""
    if caption is None:
        return 0.0
    return (_CAPTION_SPACE + _n_lines([caption], _CAPTION_WIDTH)) / USUAL.page_lines


def _header_height(part: Part) -> float:
    height = 2 * _RULE_HEIGHT + part.n_lines(part.header)
    if spanners := part.spanners:
        lines = [_n_lines([spanner.text], part.width_under(spanner)) for spanner in spanners]
        height += _RULE_HEIGHT + max(lines)
    return height


def _section_height(section: Section, part: Part) -> float:
    height = _RULE_HEIGHT + _rows_height(section, part)
    if section.heading:
        height += _prose_height([section.heading], part)
    return height


def _rows_height(section: Section, part: Part) -> float:
    return sum(_group_height(group, part) for group in row_groups(section))


def _group_height(group: Sequence[Sequence[Cell]], part: Part) -> float:
    """A name that wraps runs down beside its standard error."""
    lines = [part.n_lines(row) for row in group]
    if has_room_below(group):
        name, *others = group[0]
        name_lines = _n_lines([name.text], part.columns[0].width)
        lines[0] = part.n_lines([name._replace(text=""), *others])
        lines[1] = max(lines[1], name_lines - 1)
    return sum(lines) + (_GROUP_SPACE if len(group) > 1 else 0.0)


def _prose_height(lines: Sequence[str], part: Part) -> float:
    return _n_lines(lines, SAFE_SHARE * part.inner_width)


def _n_lines(texts: Sequence[str], width: float) -> int:
    return sum(COMPUTER_MODERN.n_lines(text, width) for text in texts)
