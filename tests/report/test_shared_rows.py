"""Which terms of different models share a row, in a comparison and in its plot."""

import pandas as pd
import pytest
from helpers import sample

import hetreg as hr

D = sample().eval("x2 = x * x")
REORDERED = D.assign(g=pd.Categorical(D["g"], ["b", "a", "c"]))
PLAIN, FROM_B, MEANS = (hr.fit(f"y ~ {terms}", D) for terms in ("g", "relevel(g, 'b')", "0 + g"))


def estimates(models, **options):
    """By the name of each row, the estimates in it."""
    body = hr.compare(models, below=None, **options)._layout().body
    rows = {row[0]: [cell.value if cell else None for cell in row[1:]] for row in body}
    assert len(rows) == len(body)
    return rows


def test_labels_of_a_factor_or_a_level_do_not_join_different_contrasts():
    a, b, c = D.groupby("g")["y"].mean()
    models = [PLAIN, FROM_B, MEANS]

    rows = estimates(models, labels={"g": "Arm", "g[a]": "Placebo"})
    assert rows["Arm: c (vs. Placebo)"] == [pytest.approx(c - a), None, None]
    assert rows["Arm: c (vs. b)"] == [None, pytest.approx(c - b), None]
    assert rows["Arm: c (no reference)"] == [None, None, pytest.approx(c)]

    for key in ("c", "g[c]"):
        rows = estimates(models, labels={key: "High"})
        assert {"High (vs. a)", "High (vs. b)", "High (no reference)"} <= rows.keys()


def test_one_reference_or_labels_for_whole_terms_do_join_them():
    same = [PLAIN, hr.fit("y ~ i(g, ref='a')", D)]
    assert list(estimates(same, labels={"g": "Arm"})) == ["Intercept", "Arm: b", "Arm: c"]

    labels = {PLAIN.params.index[-1]: "High", FROM_B.params.index[-1]: "High"}
    assert None not in estimates([PLAIN, FROM_B], labels=labels)["High"]


def test_one_name_with_two_references_is_two_rows():
    first, second = hr.fit("y ~ x * g", D), hr.fit("y ~ g * x", REORDERED)
    rows = estimates([first, second], terms="x:g[T.c]")
    assert rows == {
        "x:g[T.c] (vs. a)": [first.params["x:g[T.c]"], None],
        "x:g[T.c] (vs. b)": [None, second.params["g[T.c]:x"]],
    }


def test_interactions_share_a_row_in_any_order():
    models = [hr.fit("y ~ x * z", D), hr.fit("y ~ z * x2", D)]
    rows = estimates(models, labels={"x": "X", "x2": "X"})
    assert list(rows) == ["Intercept", "X", "z", "X × z"]
    assert rows["X × z"] == [models[0].params["x:z"], models[1].params["z:x2"]]


def test_the_plot_has_the_same_rows():
    figure = pytest.importorskip("matplotlib.figure")
    models = [hr.fit("y ~ x:z + g", D), hr.fit("y ~ z:x2 + g", REORDERED)]
    labels = {"x": "X", "x2": "X", "g": "Arm"}
    ax = hr.plot_coefficients(models, labels=labels, ax=figure.Figure().subplots())

    rows = estimates(models, labels=labels, drop="Intercept")
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(rows)
    assert len(rows) == 5
    for line, column in zip(ax.lines, zip(*rows.values(), strict=True), strict=False):
        assert [None if pd.isna(x) else x for x in line.get_xdata()] == list(column)


@pytest.mark.parametrize(
    "given",
    [
        pd.Series(["b", "a"], index=["(2)", "(1)"]),
        {"(2)": "b", "(1)": "a"},
        pd.Series(["a", "b"]),
    ],
)
def test_own_rows_are_matched_by_heading(given):
    assert ["Set", "a", "b"] in hr.compare([PLAIN, MEANS], rows={"Set": given})._layout().rows

    twice = hr.compare([PLAIN, MEANS], ["HC0", "HC1"], rows={"Set": given})
    assert ["Set", "a", "a", "b", "b"] in twice._layout().rows


@pytest.mark.parametrize("given", [pd.Series([1, 2], index=[1, 0]), {"(1)": 1}, {"A": 1, "B": 2}])
def test_own_rows_with_other_keys_are_refused(given):
    with pytest.raises(hr.HetregError, match=r"the headings are '\(1\)'"):
        hr.compare([PLAIN, MEANS], rows={"Set": given})
