"""Text, Markdown, HTML and LaTeX."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest
from helpers import F

import hetreg as hr
from hetreg.tables import numbers

NASTY = "n<b>[a](u)|*_$x^2$ 5% R&D #~\\end{x}`\n."


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (89912.18, np.nan, "89912"),
        (0.0013136, np.nan, "0.001314"),
        (-629.1014, np.nan, "-629.1"),
        (9.99996, np.nan, "10.00"),
        (2.5e-7, np.nan, "2.500e-07"),
        (3.2e12, np.nan, "3.200e+12"),
        (1.0000123, 2e-6, "1.0000123"),
    ],
)
def test_numbers_keep_their_digits(value, error, text):
    assert numbers.number(value, 4, error) == text


@pytest.mark.parametrize("method", ["summary", "coeftest"])
def test_text_is_narrow_and_lines_up(d, method):
    d = d.assign(y=d.y + 89_000, years_since_degree=d.x * 400, region=d.g)
    d.loc[3, "z"] = np.nan
    table = getattr(hr.fit("y ~ years_since_degree + z + region", d, weights="w"), method)("HC4m")
    lines = str(table).splitlines()
    assert max(map(len, lines)) <= 88
    assert lines[0].startswith("WLS") and "HC4m" in lines[1] and "1 row with missing" in str(table)
    rows = lines[lines.index("") + 3 :][:5]
    assert len({re.search(r"\s-?\d+", row).end() for row in rows}) == 1
    assert "<2e-16" in rows[0] and re.search(r" 0\.001\d{3} ", rows[1])


def test_a_wide_table_folds(d):
    m = hr.fit(F, d)
    text = str(hr.compare({f"Model number {at}": m for at in range(9)}))
    assert max(map(len, text.splitlines())) <= 88
    assert text.count(numbers.number(m.params["x"])) == 9


class Cells(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def nasty_tables(d):
    d = d.assign(g=d.g.replace("b", NASTY), **{NASTY: d.firm})
    m = hr.fit("y ~ x + g", d, variance=hr.GroupVariance("g"), vcov=hr.Cluster(NASTY))
    return [
        m.summary(),
        hr.compare({NASTY: m}, labels={"x": NASTY}),
        m.wald_test(f"g[T.{NASTY}] = 0"),
        hr.coverage_study(m, {NASTY: "HC3"}, reps=3),
    ]


def test_users_text_stays_text(d):
    for table in nasty_tables(d):
        page = Cells(table.to_html())
        assert page.tags <= {
            "style",
            "div",
            "table",
            "caption",
            "thead",
            "tbody",
            "tr",
            "th",
            "td",
            "br",
            "p",
        }
        assert any(NASTY.replace("\n", "\\n") in text for text in page.texts)
        markdown = re.sub(r"\\.", "", table.to_markdown())
        assert not set("<[]*$`~^") & set(markdown)
        assert len({line.count("|") for line in markdown.splitlines()} - {0}) == 1
        latex = table.to_latex()
        assert set(re.findall(r"\\end{(.*?)}", latex)) == {"tabular"}
        assert not re.search(r"(?<!\\)(% R|#[^1]|[_~])|x\^", latex)
        assert r"5\% R\&D" in " ".join(latex.split())
        assert "`\\n" in str(table)


@pytest.mark.parametrize(
    ("text", "spelt"),
    [
        ("Śląskie", r"\'{S}l\UseTextAccent{T1}{\k}{a}skie"),
        ("S\u0301", r"\'{S}"),
        ("Αθήνα", r"$\mathrm{A}$$\theta$$\acute{\eta}$$\nu$$\alpha$"),
        ("Þórð ≠", r"\UseTextSymbol{T1}{\TH}\'{o}r\UseTextSymbol{T1}{\dh} $\ne$"),
        ("Йошкар", "Йошкар"),
    ],
)
def test_latex_spells_out_what_pdflatex_cannot_read(d, text, spelt):
    assert spelt in hr.compare(hr.fit(F, d), labels={"x": text}).to_latex()


def test_markdown_has_no_emoji_and_html_no_break_in_a_cell(d):
    table = hr.fit("y ~ z:x:t + x:z", d).summary()
    assert not re.search(r":\w+:", table.to_markdown())
    assert "| z:x:t " in re.sub("</?span>", "", table.to_markdown())
    assert "<br>" not in table.to_html().partition("</caption>")[2]


def test_a_table_with_no_notes_has_no_footer(d):
    table = hr.compare(hr.fit(F, d), below=None, stars=False).styled(notes=[])
    assert "<p " not in table.to_html() and "0.85em" not in table.to_typst()


def test_a_notebook_shows_the_html(d):
    table = hr.fit(F, d).coeftest()
    assert table._repr_html_() == table.to_html()


def test_a_column_wider_than_the_page_stands_alone(d):
    m = hr.fit(F, d)
    headers = [grid.split()[0] for grid in str(hr.compare({"a" * 99: m, "b": m})).split("\n\n")]
    assert headers[:2] == ["a" * 99, "b"]


def test_a_latex_caption_needs_no_label_and_is_escaped_under_an_accent(d):
    source = hr.fit(F, d).coeftest().to_latex(caption="R&\u0301D")
    assert "\\caption{R\\&\u0301D}" in source and "\\label" not in source
