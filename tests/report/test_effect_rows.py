"""The rows of a comparison that say which effects each model has."""

import dask.dataframe as dd
import numpy as np
import pytest
from helpers import sample

import hetreg as hr

D = sample().eval("year = t // 40").eval("post = 1 * (t >= 80)")


def effects(*models, **options):
    """The cells of each row of effects, by the effect's name."""
    fits = [hr.fit(f"y ~ x {m}", D) if isinstance(m, str) else m for m in models]
    rows = [
        line.strip("|").split("|") for line in hr.compare(fits, **options).to_markdown().split("\n")
    ]
    return {
        row[0].replace("\\", "").split()[0]: [cell.strip() for cell in row[1:]]
        for row in rows
        if "fixed effects" in row[0]
    }


@pytest.mark.parametrize(
    "written",
    ["| year^g", "| g:factor(year)", "+ C(year):g", "+ g * factor(year)", "+ g / factor(year)"],
)
def test_a_crossed_effect_is_one_row_however_it_is_written(written):
    expected = {"g^year": ["Yes", "Yes", "No"]}
    assert effects("| g^year", written, "", terms="x") == expected


@pytest.mark.parametrize(
    "dummies",
    [
        "factor(year)",
        "C(year, Sum)",
        "relevel(factor(year), '2')",
        "C(year.astype(str))",
        "C(year) - 1",
    ],
)
@pytest.mark.parametrize("terms", ["x", None])
def test_dummies_are_the_effect(dummies, terms):
    assert effects("| year", f"+ {dummies}", terms=terms) == {"year": ["Yes", "Yes"]}


@pytest.mark.parametrize(
    "term",
    ["year", "I(year > 1)", "factor(year // 2)", "x:factor(year)", "C(year, [[1], [0], [0], [0]])"],
)
def test_other_terms_of_the_column_are_not(term):
    assert effects("| year", f"+ {term}", terms="x") == {"year": ["Yes", "No"]}


def test_a_column_of_two_values_is_its_own_dummy():
    assert effects("| post", "+ post", terms="x") == {"post": ["Yes", "Yes"]}
    assert effects("+ post", "", terms="x") == {}

    crossed = effects("| g^post", "+ g * post", "+ g:post", terms="x")
    assert crossed == {"g^post": ["Yes", "Yes", "No"]}


def test_dummies_get_a_row_of_their_own_only_if_they_are_hidden():
    assert effects("+ g", "", terms="x") == {"g": ["Yes", "No"]}
    assert effects("+ g", "", terms=["x", "g[T.b]"]) == {}
    assert effects("+ g", "") == {}


def test_a_crossed_effect_is_not_its_two_margins():
    rows = effects("| g^year", "| g + year")
    assert [cells.index("No") for cells in rows.values()] == [1, 0, 0]


def test_dummies_on_dask():
    lazy = dd.from_pandas(D, npartitions=2)
    fits = [hr.fit(f"y ~ x + {term}", lazy) for term in ("factor(year)", "factor(year // 2)")]
    assert effects("| year", *fits, terms="x") == {"year": ["Yes", "Yes", "No"]}


def slopes(*models, terms="x"):
    """The cells of each row of slopes, by its title."""
    table = hr.compare([hr.fit(f"y ~ x {m}", D) for m in models], terms=terms)
    return {row[0]: list(row[1:]) for row in table._layout().rows if "Slopes" in row[0]}


def test_slopes_by_level_are_one_row_however_they_are_written():
    same = ["| g[z]", "+ g * z", "+ g:z | g", "+ g + i(g, z)", "+ g + z + i(g, z, ref='a')"]
    fits = [hr.fit(f"y ~ x {m}", D) for m in same]
    assert [m.ssr for m in fits] == pytest.approx([fits[0].ssr] * 5)

    others = ["+ g + z", "+ g + i(g, z, ref='a')"]
    assert slopes(*same, *others) == {"Slopes on z by g": ["Yes"] * 5 + ["No"] * 2}


def test_slopes_get_a_row_of_their_own_only_if_they_are_hidden():
    assert slopes("+ g * z", "") == {"Slopes on z by g": ["Yes", "No"]}
    assert slopes("+ g * z", "", terms=None) == {}


def test_slopes_on_a_function_of_the_column_are_not_a_no():
    assert slopes("| g[z]", "+ g * I(z - 3)", "") == {"Slopes on z by g": ["Yes", "I(z - 3)", "No"]}


def test_a_column_of_two_values_is_a_slope_or_a_factor():
    same = ["| g[post]", "| g^post", "+ g * post", "+ g:post | g"]
    assert slopes(*same) == {"Slopes on post by g": ["Yes"] * 4}
    assert effects(*same, terms="x") == {"g": ["Yes"] * 4, "g^post": ["Yes"] * 4}

    by_post = slopes("| post[z]", "+ post * z", "+ post:z")
    assert by_post == {"Slopes on z by post": ["Yes", "Yes", "No"]}


def test_a_two_valued_array_from_outside_the_table_is_a_dummy_too():
    late = (np.arange(len(D)) > 70) * 1  # noqa: F841
    fits = [hr.fit(f"y ~ x {rest}", D) for rest in ("| g^late", "+ g * late")]
    assert "g^late fixed effects Yes Yes" in " ".join(hr.compare(fits, terms="x").to_text().split())
