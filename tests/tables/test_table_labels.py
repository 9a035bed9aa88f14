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
        ("log(x) + I(x^2)", {"x": "Age-40"}, ["log(Age-40)", "(Age-40)²"]),
        ("I(x * z) + I(x^2)", {"x": "Dose (mg/kg)"}, ["I(Dose (mg/kg) * z)", "Dose (mg/kg)²"]),
        ("I(x * z)", {"x": "a + b"}, ["I((a + b) * z)"]),
        ("x:z", {"x": "Age - 40", "z": "Follow-up"}, ["(Age - 40) × Follow-up"]),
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


def test_a_level_with_an_operator_has_brackets_in_a_contrast():
    table = hr.marginal_contrasts(hr.fit("y ~ g", D), "g").styled(
        labels={"a": "A + B", "c": "18-24"}
    )
    assert names(table) == ["b - (A + B)", "18-24 - (A + B)", "18-24 - b"]


CODED = D.assign(k=np.arange(160) % 3, treated=np.arange(160) % 2)
CODES = {0: "Control", 1: "Treated"}


def test_a_bare_value_names_only_a_level():
    m = hr.fit("y ~ factor(k) + treated + z", CODED)
    means = hr.marginal_means(m, "k", at={"z": [0, 1], "treated": 1}).styled(labels=CODES)
    assert [names(means, j)[3] for j in range(3)] == ["1", "Treated", "Control"]
    assert names(means.styled(labels={"z[1]": "High"}))[2:4] == ["0", "High"]

    contrasts = hr.marginal_contrasts(m, "z", at={"z": [0, 1]})
    assert names(contrasts.styled(labels=CODES)) == ["1 - 0"]
    assert names(hr.marginal_contrasts(m, "treated").styled(labels=CODES)) == ["Treated - Control"]


def test_a_bare_value_leaves_a_continuous_axis_alone():
    figure = pytest.importorskip("matplotlib.figure")
    means = hr.marginal_means(hr.fit("y ~ factor(k) + z", CODED), "z", at={"z": [0, 1, 5]})
    ax = hr.plot_margins(means, labels=CODES, ax=figure.Figure().subplots())
    assert list(ax.lines[0].get_xdata()) == [0, 1, 5]


def test_a_bare_value_in_a_calibration():
    data = CODED.assign(signal=CODED["y"] + 20 * CODED["x"])
    m = hr.fit("signal ~ x + factor(k) + treated + z", data)
    table = hr.calibrate(m, data["signal"].mean(), "x", at={"k": 0, "treated": 1, "z": 1})
    assert "At k = Control, treated = Treated, z = 1" in table.styled(labels=CODES).to_text()


def test_the_statistics_of_a_summary():
    m = hr.fit("y ~ x", D)
    labels = {"nobs": "N", "rsquared_adj": "adj.", "aic": "Akaike", "llf": "LL", "df_resid": "DF"}
    text = m.summary().styled(labels=labels).styled(labels={"R-squared": "R2"}).to_text()

    assert "N = 160 (0 rows dropped), DF = 158" in text
    assert f"R2 = {m.rsquared:.4f}, adj. = {m.rsquared_adj:.4f}" in text
    assert f"LL = {m.llf:.2f}, Akaike = {m.aic:.2f}" in text


@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
def test_every_test_takes_the_labels_of_its_fit():
    small, m = hr.fit("y ~ z", D), hr.fit("y ~ x + z + g", D)
    tests = [
        hr.anova(m),
        hr.anova(small, m),
        hr.lr_test(small, m),
        hr.wild_test(m, "x", reps=99),
        hr.breusch_pagan(m),
        hr.white_test(m),
        hr.goldfeld_quandt(m, "z"),
        hr.breusch_godfrey(m),
        hr.durbin_watson(m),
    ]
    for test in tests:
        test.styled(labels={"x": "Dose"})
        test.styled(labels={"g[T.b]": "Drug"})
        with pytest.raises(hr.HetregError, match="labels names 'dose'"):
            test.styled(labels={"dose": "Dose"})


def test_a_hypothesis_reads_under_the_labels():
    m = hr.fit("y ~ x + z + factor(k)", CODED)
    table = m.wald_test("x - z = 1").styled(labels={"x": "Dose", "z": "a + b", **CODES})
    assert "Null: Dose - (a + b) = 1" in table.to_text()


@pytest.mark.parametrize("label", [None, np.nan, pd.NA])
def test_a_missing_label_is_refused(label):
    with pytest.raises(hr.HetregError, match="The label of 'x' is missing"):
        hr.fit("y ~ x", D).coeftest().styled(labels={"x": label})
