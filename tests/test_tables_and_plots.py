"""What people see: text, Markdown, HTML, LaTeX and plots."""

import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import F, close, refused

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
            "table",
            "caption",
            "thead",
            "tbody",
            "tfoot",
            "tr",
            "th",
            "td",
            "br",
        }
        assert any(NASTY.replace("\n", "\\n") in text for text in page.texts)
        markdown = re.sub(r"\\.", "", table.to_markdown())
        assert not set("<[]*$`~^") & set(markdown)
        assert len({line.count("|") for line in markdown.splitlines()} - {0}) == 1
        latex = table.to_latex()
        assert latex.count(r"\end{") == 1 and not re.search(r"(?<!\\)[%#_~]|x\^", latex)
        assert r"5\% R\&D" in " ".join(latex.split())
        assert "`\\n" in str(table)


def test_compare_options(d):
    models = {"small": hr.fit("y ~ x", d), "large": hr.fit(F, d, variance="~ x", method="reml")}
    table = hr.compare(
        models,
        "HC1",
        digits=2,
        stars=(0.1,),
        labels={"x": "Dose"},
        terms=["z", "x"],
        below="conf_int",
        stats=["aic"],
    )
    text, row = str(table), models["small"].tidy("HC1").iloc[1]
    assert text.index("\nz ") < text.index("Dose") and "Intercept" not in text
    assert f"{row.estimate:.3f}* " in text and "**" not in text and f"[{row.conf_low:.3f}," in text
    assert "AIC" in text and "R-squared" not in text and "likelihood is REML" in text
    close(table.tidy().iloc[0, 2:], row[1:])
    assert "*" not in str(hr.compare(list(models.values()), stars=False))


def test_compare_covariances(d):
    m, choices = (
        hr.fit(F, d),
        ["classical", hr.Cluster("firm"), hr.Cluster("t // 4"), hr.WildBootstrap(seed=7)],
    )
    table = hr.compare(m, choices)
    assert table.tidy().model.unique().tolist() == ["classical", "CR1", "CR1 (2)", "wild"]
    close(table.tidy().std_error, np.ravel([m.with_vcov(v).bse for v in choices]))
    assert "seed 7" in str(table) and "20 clusters of firm" in str(table)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"labels": {"xx": "X"}}, "Did you mean 'x'"),
        ({"stats": ["r2"]}, "'rsquared'"),
        ({"digits": 0}, "digits"),
        ({"stars": [5]}, "stars"),
    ],
)
def test_compare_ignores_no_option(d, options, match):
    with refused(match):
        hr.compare(hr.fit(F, d), **options)


def test_a_fit_in_a_notebook_and_in_maketables(d):
    maketables = pytest.importorskip("maketables")
    m = hr.fit("wage ~ x", d.assign(wage=d.y), vcov="HC3")
    assert "Covariance: HC3" in m._repr_html_() and "n = 160; HC3" in repr(m)
    latex = maketables.ETable([m], model_stats=["N", "r2", "se_type"]).make(type="tex")
    assert all(
        part in latex
        for part in (f"{m.params['x']:.3f}", f"{m.bse['x']:.3f}", "160", "HC3", "wage")
    )


def test_the_residual_plot_shows_the_residuals_and_their_trend(d):
    m = hr.fit("y ~ x", d.assign(y=(d.x - 30) ** 2 + d.z))
    given = plt.subplots()[1]
    assert hr.plot_residuals(m, "x", "response", ax=given) is given
    close(given.collections[0].get_offsets(), np.column_stack([d.x, m.resid]))
    x, y = next(line for line in given.lines if line.get_label() == "Mean").get_data()
    assert np.corrcoef(y, (x - 30) ** 2)[0, 1] > 0.97


def test_the_other_plots_draw_what_the_fit_holds(d):
    m = hr.fit(F, d, variance="~ x", vcov=hr.PairsBootstrap(99, seed=1))
    close(hr.plot_variance(m).lines[-1].get_ydata(), (m.scale / m.weights).groupby(d.x).first())
    close(hr.plot_influence(m).collections[0].get_offsets(), m.augment()[["leverage", "std_resid"]])
    for panel in hr.plot_residual_kinds(m):
        close(panel.collections[0].get_offsets()[:, 1], m.residuals(panel.get_title()))
    bars = hr.plot_coefficients(m).collections[0].get_segments()
    close([bar[:, 0] for bar in bars], m.conf_int().iloc[1:])
    assert sum(bar.get_height() for bar in hr.plot_draws(m, "x").patches) == 99
    test = hr.permutation_test(m, "z", reps=99, seed=1)
    close(hr.plot_draws(test).lines[0].get_xdata(), test.statistic)


def test_the_variogram(d):
    m = hr.fit(F, d, correlation=hr.Spatial(["t"]))
    ax = hr.plot_variogram(m)
    x, y = ax.lines[0].get_data()
    close(y, m.scale * (1 - np.exp(-x / m.correlation_params["range"])))
    nearest = np.concatenate([m.resid.diff(lag).dropna() for lag in range(1, 6)])
    close(ax.collections[0].get_offsets()[0, 1], np.mean(nearest**2) / 2)
    with refused("Spatial"):
        hr.plot_variogram(hr.fit(F, d))


def test_plots_render_awkward_names_and_columns(d):
    d = d.assign(g=d.g.replace("b", r"$\oops$"), when=np.datetime64("2020-01-01") + d.t.to_numpy())
    m = hr.fit("y ~ x + g", d, variance=hr.GroupVariance("g"))
    plots = hr.plot_coefficients({"_$a^$": m}), hr.plot_variance(m), hr.plot_residuals(m, "when")
    for ax in plots:
        ax.figure.canvas.draw()
    assert any("oops" in label.get_text() for label in plots[1].get_xticklabels())
