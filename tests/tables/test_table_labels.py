"""What `labels` renames, and how it then reads."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from helpers import sample, warned

import hetreg as hr

D = sample().assign(
    year=2010.0 + np.arange(160) % 2,
    day=pd.to_datetime(np.resize(["2020-01-01", "2020-01-02"], 160)),
    slot=np.resize(["09:00", "10:30", "a]b", "09:00", "a]b"], 160),
    sex=np.resize(["F", "F", "M"], 160),
    on=np.arange(160) % 7 < 3,
)


def names(table, column=0):
    return [row[column] for row in table._layout().rows]


@pytest.mark.parametrize(
    ("terms", "labels", "expected"),
    [
        ("x * z", {"x": "Dose"}, ["Dose", "z", "Dose × z"]),
        ("x * z", {"z:x": "Both", "z": "Age"}, ["x", "Age", "Both"]),
        ("x + z", {"x": "z", "z": "x"}, ["z", "x"]),
        ("log(x) + I(x^2)", {"x": "Dose"}, ["log(Dose)", "Dose²"]),
        ("poly(x, 2)", {"poly(x, 2)": "Dose"}, ["Dose[1]", "Dose[2]"]),
        ("g", {"g": "Arm", "b": "Drug"}, ["Arm: Drug", "Arm: c"]),
        ("g", {"b": "Drug"}, ["Drug", "g[T.c]"]),
        ("g", {"g": ""}, ["b", "c"]),
        ("x:sex", {"x": "Dose", "sex[M]": "Men"}, ["Dose × sex: F", "Dose × Men"]),
        ("x * sex", {"sex[T.M]": "Men", "sex": "Sex"}, ["x", "Men", "x × Men"]),
        ("relevel(sex, 'M')", {"sex": "Sex"}, ["Sex: F"]),
        ("slot", {"10:30": "Late", "a]b": "Odd"}, ["Late", "Odd"]),
        ("factor(year)", {"year": "Year", np.int64(2011): "Second"}, ["Year: Second"]),
        ("factor(year > 2010)", {"year": "Year"}, ["factor(Year > 2010): True"]),
        ("factor(day)", {dt.date(2020, 1, 2): "Thursday"}, ["Thursday"]),
        ("i(year, on, ref=2010)", {"year": "Year", "on": "Treated"}, ["Year: 2011 × Treated"]),
        ("on", {"on": "Treated"}, ["Treated"]),
        ("x:on", {True: "On", False: "Off"}, ["x × Off", "x × On"]),
        ("sex + factor(year)", {"M": "Yes", 2011: "Yes"}, ["sex: Yes", "year: Yes"]),
    ],
)
def test_how_a_coefficient_reads(terms, labels, expected):
    m = hr.fit(f"y ~ {terms}", D)
    assert names(m.coeftest())[1:] == list(m.params.index[1:])
    assert names(m.coeftest().styled(labels=labels))[1:] == expected


def test_terms_and_the_error_model():
    m = hr.fit("y ~ x * factor(year)", D, variance=hr.GroupVariance("sex"))
    labels = {"x": "Dose", "year": "Year", "F": "Women", "variance": "Variances"}

    tests = hr.term_tests(m).styled(labels=labels)
    assert names(tests) == ["Dose", "Year", "Dose × Year"]
    assert "F" in tests._layout().header

    [panel] = m.structure_table().styled(labels=labels)._layout().panels
    assert (panel.heading, [row[0] for row in panel.rows]) == ("Variances", ["Women", "M"])


def test_margins():
    m = hr.fit("y ~ g * factor(year)", D)
    labels = {"y": "Pay", "g": "Arm", "a": "Placebo", "c - b": "High - low", "year[2010]": "Before"}
    table = hr.marginal_contrasts(m, "g", by="year").styled(labels=labels)

    assert table._layout().title[0] == "Contrasts of Pay by Arm"
    assert names(table) == ["Before"] * 3 + ["2011"] * 3
    assert names(table, 1)[:3] == ["b - Placebo", "c - Placebo", "High - low"]
    assert names(table, 1)[0].parts == ("b", " - ", "Placebo")


def test_a_column_of_the_data_does_not_rename_a_heading():
    table = hr.fit("y ~ x", D).coeftest()
    labels = {"x": "Dose", "t": "Time", "p": "P", "std_error": "SE"}
    assert table.styled(labels=labels)._layout().header[2:5] == ["SE", "t", "P"]
    assert table.styled(labels={"statistic": "T"})._layout().header[3] == "T"


def test_notes_name_effects_and_clusters_by_their_labels():
    m = hr.fit("y ~ x | firm", D, vcov=hr.Cluster("firm"))
    text = m.coeftest().styled(labels={"firm": "Plant"}).to_text()
    assert "20 clusters of Plant" in text and "Absorbed effects: Plant (20 levels)" in text


def test_later_labels_add_and_win():
    table = hr.fit("y ~ x * z", D).coeftest().styled(labels={"x": "A", "z": "B"})
    assert names(table.styled(labels={"x": "C"}))[1:] == ["C", "B", "C × B"]
    assert names(table.styled(labels={"B": "C"}))[1:] == ["A", "C", "A × C"]


def test_one_dict_serves_many_tables_but_a_slip_is_noticed():
    table = hr.fit("y ~ x + slot + factor(year)", D).coeftest()
    table.styled(labels={"x": "Dose", "z": "Age", 2012: "Third", "nobs": "N", "b": "Drug"})
    with warned("'Slot'.*'slot' has no label"):
        table.styled(labels={"x": "Dose", "Slot": "Hour"})
