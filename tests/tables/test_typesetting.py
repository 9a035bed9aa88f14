"""Captions, spanners, minus signs and the fit to the page, in each format."""

import io
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import docx
import openpyxl
import pytest
import typst
from helpers import sample

import hetreg as hr
from hetreg.tables.html import to_html
from hetreg.tables.latex import to_latex
from hetreg.tables.layout import Continuation, Interval, Layout, Number, Panel, Spanner
from hetreg.tables.minus import with_minus_signs
from hetreg.tables.names import Name, Phrase
from hetreg.tables.parts import Page
from hetreg.tables.splitting import plan_parts
from hetreg.tables.text import to_markdown, to_text
from hetreg.tables.typefaces import TIMES
from hetreg.tables.typst import to_typst
from hetreg.tables.word import to_word
from hetreg.tables.workbook import to_workbook

LONG_NAME = "Years of schooling of the respondent's mother, as_recorded_in_the_survey_of_" * 2


def comparison(n_models=4, n_terms=2, name="COVID-19", **changes):
    """Half of the models are under "Pay", and the rest under "Hours"."""
    body = []
    for i in range(n_terms):
        body.append([f"{name} {i}", *[Number("-10.25**", -10.25)] * n_models])
        body.append(Continuation(["", *[Number("(1.5e-07)", 1.5e-7)] * n_models]))

    middle = 1 + n_models // 2
    layout = Layout(
        [],
        ["", *(f"({j + 1})" for j in range(n_models))],
        body,
        [Panel("", [["n", *[Number("397", 397)] * n_models]])],
        notes=["From -5 to 18-24."],
        caption="Pay & hours",
        spanners=[Spanner("Pay", 1, middle), Spanner("Hours", middle, n_models + 1)],
    )
    return replace(layout, **changes)


# Minus signs


@pytest.mark.parametrize(
    ("text", "typeset"),
    [
        (Number("-1.5e-07**"), "−1.5e−07**"),
        (Number("[-2, -inf]"), "[−2, −inf]"),
        (Phrase.of("log-likelihood = -4.5, p < 2e-16"), "log-likelihood = −4.5, p < 2e−16"),
        (Phrase.of(Name("a - b"), " - ", Name("18-24")), "a - b − 18-24"),
        (Phrase.of(Name("-1"), " - ", Name("-2 or less")), "−1 − -2 or less"),
        (Phrase.of("Fisher-2 of (a)-1"), "Fisher-2 of (a)-1"),
        ("Down by -5, or a - b", "Down by -5, or a - b"),
    ],
)
def test_only_our_own_hyphens_become_minus_signs(text, typeset):
    assert with_minus_signs(text) == typeset


def test_minus_signs_reach_labelled_contrasts_and_notes():
    m = hr.fit("y ~ x + g", sample())
    contrasts = hr.marginal_contrasts(m, "g").styled(labels={"a": "Anti-TNF"})
    assert "b − Anti-TNF" in contrasts.to_html() and "b $-$ Anti-TNF" in contrasts.to_latex()
    assert "b - Anti-TNF" in contrasts.to_text() and "b - Anti-TNF" in contrasts.to_markdown()
    assert f"ikelihood = −{-m.llf:.2f}" in m.summary().to_typst()


@pytest.mark.parametrize("export", [to_html, to_typst, to_latex])
def test_typeset_numbers_have_minus_signs_and_names_keep_hyphens(export):
    source = export(comparison()).replace("$-$", "−")
    assert all(text in source for text in ("−10.25", "1.5e−07", "COVID-19", "From -5 to 18-24."))


# Captions and spanners


def test_text_has_each_spanner_over_its_columns():
    assert to_text(comparison(n_terms=0, notes=[])).splitlines()[:6] == [
        "Pay & hours",
        "",
        "     Pay      Hours",
        "   --------  --------",
        "   (1)  (2)  (3)  (4)",
        "-  ---  ---  ---  ---",
    ]


def test_text_widens_a_column_for_its_spanner_and_wraps_a_long_one():
    spanners = [Spanner("Hours worked", 1, 2), Spanner("The pay in a year, before any tax", 2, 3)]
    assert to_text(comparison(2, 0, spanners=spanners)).splitlines()[2:6] == [
        "                 The pay in a year,",
        "   Hours worked    before any tax",
        "   ------------  ------------------",
        "            (1)                 (2)",
    ]


def test_text_folds_between_spanners_and_repeats_one_that_it_must_part():
    def spanners_by_grid(n_models):
        grids = to_text(comparison(n_models)).split("\n\n")[1:-1]
        return [grid.splitlines()[0].split() for grid in grids]

    assert spanners_by_grid(8) == [["Pay"], ["Hours"]]
    assert spanners_by_grid(16) == [["Pay"], ["Pay", "Hours"], ["Hours"]]


def test_markdown_has_the_spanner_in_each_heading():
    layout = comparison(header=["", "(1)", "OLS", "(3)", "a|b"])
    title, _, header, *_ = to_markdown(layout).splitlines()
    cells = [cell.strip() for cell in re.split(r"(?<!\\)\|", header)[1:-1]]
    assert title == "Pay &amp; hours"
    assert cells == ["", "Pay (1)", "Pay: OLS", "Hours (3)", r"Hours: a\|b"]


def test_a_workbook_merges_spanners_and_keeps_numbers():
    sheet = openpyxl.load_workbook(io.BytesIO(to_workbook(comparison()))).active
    assert sorted(map(str, sheet.merged_cells.ranges)) == ["B2:C2", "D2:E2"]
    values = [sheet[cell].value for cell in ("A1", "B2", "D2", "B3", "B4")]
    assert values == ["Pay & hours", "Pay", "Hours", "(1)", -10.25]


def test_html_has_a_caption_and_full_rows():
    layout = comparison(name=LONG_NAME)
    page = ElementTree.fromstring(to_html(layout).partition("</style>")[2])
    assert page.find(".//caption").text == "Pay & hours"

    spanners, _, estimates, errors, *_ = page.iter("tr")
    spans = [("".join(cell.itertext()), cell.get("colspan")) for cell in spanners]
    assert spans == [("", None), ("Pay", "2"), ("Hours", "2")]
    assert estimates[0].get("rowspan") == "2" and len(errors) == 4

    # A notebook aligns every cell to the right, and may remove the stylesheet.
    assert all("text-align:left" in each.get("style") for each in (estimates[0], page.find(".//p")))


def test_html_pads_both_sides_of_the_point_alike():
    numbers = [Number("-100.5***"), Number("(0.125)"), Number("<2e-16"), Interval("[-1.5, 20.25]")]
    html = to_html(Layout([], ["b"], [[number] for number in numbers]))

    sides = set()
    for cell in ElementTree.fromstring(html.partition("</style>")[2]).iter("td"):
        padded = re.sub(r"\d", "0", cell.text + cell.get("data-after"))
        point = padded.index(",") if "," in cell.text else re.search("[.e]", padded).start()
        left = cell.get("data-before") + padded[:point]
        sides.add(("".join(sorted(left)), "".join(sorted(padded[point:]))))
    assert len(sides) == 1


def test_word_has_a_caption_and_merged_spanners_in_every_part():
    document = docx.Document(io.BytesIO(to_word(comparison(24))))
    caption = document.paragraphs[0]
    assert (caption.text, caption.style.name) == ("Pay & hours", "Caption")
    assert caption.paragraph_format.keep_with_next

    for table, spanner in zip(document.tables, ["Pay", "Hours"], strict=True):
        spanners, _, estimates, *_ = table.rows
        assert [cell.text for cell in spanners.cells] == ["", *[spanner] * 12]
        assert spanners.cells[1].grid_span == 12
        assert [cell.text for cell in estimates.cells[:2]] == ["COVID-19 0", "−10.25**"]
        assert estimates.cells[1].paragraphs[0].paragraph_format.keep_with_next


def test_latex_has_a_float_with_spanners():
    source = to_latex(comparison(), label="tab:pay")
    assert "\\caption{Pay \\& hours}\n\\label{tab:pay}" in source
    assert r" & \multicolumn{2}{c}{Pay} & \multicolumn{2}{c}{Hours} \\" in source
    assert r"\cmidrule(lr){2-3} \cmidrule(lr){4-5}" in source
    assert re.findall(r"\\caption{(.*)}", to_latex(comparison(), "Other")) == ["Other"]


@pytest.mark.parametrize("n_models", [2, 6, 14])
def test_latex_with_no_caption_begins_with_a_tabular(n_models):
    source = to_latex(comparison(n_models, caption=None))
    assert source.startswith(r"\begin{tabular}") and r"\begin{table}" not in source


# Fitting the page


@pytest.mark.parametrize("n_models", [2, 7, 30])
def test_parts_fit_and_have_each_column_once(n_models):
    page = Page(TIMES, easy_room=35, room=40, gap=1)
    parts = plan_parts(comparison(n_models, name=LONG_NAME), page)

    assert all(part.width <= page.room and part.positions[0] == 0 for part in parts)
    assert [j for part in parts for j in part.positions[1:]] == list(range(1, n_models + 1))
    assert (len(parts) == 1) == (n_models == 2)


def test_a_long_latex_table_loses_no_row_and_parts_no_pair():
    pieces = to_latex(comparison(2, n_terms=100)).split(r"\begin{table}")[1:]
    assert re.findall(r"COVID-19 (\d+)", "".join(pieces)) == [str(i) for i in range(100)]
    assert all(piece.count("10.25") == piece.count("1.5e") <= 2 * 16 for piece in pieces)
    assert ["From -5" in piece for piece in pieces] == [False] * (len(pieces) - 1) + [True]
    assert [r"\caption" in piece for piece in pieces] == [True] + [False] * (len(pieces) - 1)


def latex_pieces(layout):
    return to_latex(layout).split(r"\begin{table}")[1:]


def test_a_wide_latex_table_fills_its_pages_in_one_small_type():
    pieces = latex_pieces(comparison(6, n_terms=55))
    first_sizes = {re.search(r"\\sbox0{(.*?)\\tabcolsep", piece)[1] for piece in pieces}
    assert len(pieces) == 3 and len(first_sizes) == 1


def test_a_long_heading_over_short_text_leaves_its_room_to_the_names():
    header = ["Distance to the nearest road in kilometres", "contrast", "estimate"]
    layout = Layout([], header, [["1", LONG_NAME, Number("1.5")]], stub=2)
    (part,) = plan_parts(layout, Page(TIMES, easy_room=28, room=40, gap=1))
    assert part.columns[0].width <= 5 and part.columns[1].width > 13


@pytest.mark.parametrize("n_terms", [20, 24, 26])
def test_latex_notes_that_fit_a_page_stay_under_the_last_panel(n_terms):
    panel = Panel("", [[name, Number("1"), Number("2")] for name in ("Firms", "Years")])
    notes = [f"Note {i}." for i in range(22)]
    *_, last = latex_pieces(comparison(2, n_terms, notes=notes, panels=[panel]))
    assert all(text in last for text in ["Firms", "Years", *notes])


def test_latex_notes_longer_than_a_page_run_on_under_the_tables_number():
    words = [f"w{i}" for i in range(900)]
    first, *others = latex_pieces(comparison(2, notes=[" ".join(words)]))
    assert re.findall(r"w\d+", first + "".join(others)) == words and "w0" in first
    assert others and all("(continued)" in piece and "rule" not in piece for piece in others)


def test_latex_notes_are_smaller_than_the_table():
    source = to_latex(comparison(6))
    assert r"\footnotesize\tabcolsep=0.4em\hetregtable{\scriptsize}" in source


def awkward_layouts():
    notes = ["A note that goes on. " * 40, "https://example.org/" + "x" * 150]
    return [
        *(comparison(n_models, caption=None) for n_models in (2, 4, 5, 6, 7, 14)),
        comparison(name=LONG_NAME, notes=notes, caption="y ~ " + "+".join(["income"] * 40)),
        comparison(2, spanners=[Spanner(LONG_NAME, 1, 2)], header=["", "W" * 50, "× ± ✓ σ²"]),
        comparison(2, caption=None, title=[LONG_NAME], notes=notes * 8),
        comparison(2, n_terms=19),
        comparison(2, n_terms=50),
        *(comparison(n_models, n_terms=26) for n_models in (4, 5, 6)),
    ]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("size", [10, 11, 12])
def test_latex_fits_the_article_class(size, tmp_path):
    body = "\n\n".join(to_latex(layout) for layout in awkward_layouts())
    preamble = rf"\documentclass[{size}pt]{{article}}\usepackage{{booktabs}}"
    (tmp_path / "t.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}", "utf-8")

    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    assert not re.findall(rb"Overfull.*|Float too large.*", log)


def test_typst_has_a_figure_that_breaks_across_pages():
    checks = """
    #context {
      let (only,) = query(figure)
      assert(only.kind == table and only.caption.position == top)
      assert(only.location().page() == 1 and here().page() > 2)
    }"""
    typst.compile((to_typst(comparison(2, n_terms=60)) + checks).encode())


def test_typst_compiles_awkward_tables():
    source = "\n".join(to_typst(layout) for layout in awkward_layouts()[5:9])
    assert typst.compile(source.encode()).startswith(b"%PDF")
