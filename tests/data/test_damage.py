"""Damaged files get a message that names the cause."""

import io

import pandas as pd
import pytest
from helpers import ROOT, refused, same, warned

import hetreg as hr

SALARIES = pd.read_csv(ROOT / "examples/data/salaries.csv").eval("pay = salary / 1000")
PAY = "pay ~ yrs_service + rank"


def reread(text, **options):
    return pd.read_csv(io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options)


def edited(column, value):
    frame = SALARIES.astype({column: object})
    frame.loc[5, column] = value
    return reread(frame.to_csv(index=False))


CSV = SALARIES.to_csv(index=False)


@pytest.mark.parametrize(
    ("frame", "match"),
    [
        (lambda: reread(SALARIES.to_csv(sep=";", index=False)), "sep=';'"),
        (lambda: reread(SALARIES.to_csv(sep="\t", index=False)), r"sep='\\t'"),
        (
            lambda: reread(SALARIES.to_csv(sep=";", decimal=","), sep=";"),
            "'pay'.*'139,75'.*decimal=",
        ),
        (lambda: reread(CSV.replace(",", ", ")), "' pay'.*strip"),
        (
            lambda: reread(
                SALARIES.iloc[:, ::-1].to_csv(index=False).encode("utf-8-sig").decode("latin-1")
            ),
            "utf-8-sig",
        ),
        (lambda: reread("Salaries,,,,,,\n" + CSV), "skiprows"),
        (lambda: reread(CSV + CSV), "'pay'.*also 'pay'.*repeated header"),
        (lambda: edited("pay", "."), r"'pay'.*also '\.'.*na_values"),
        (lambda: SALARIES.assign(pay=SALARIES.salary.map("${:,}".format)), r"'\$139,750'"),
        (lambda: SALARIES.rename(columns={"sex": "rank"}), "2 columns named 'rank'"),
        (lambda: pd.concat({"a": SALARIES}, axis=1), "several rows of headers"),
        (lambda: SALARIES.set_index("rank"), "reset_index"),
    ],
)
def test_a_misread_file_is_refused_with_the_cause(frame, match):
    with refused(match):
        hr.fit(PAY, frame())


@pytest.mark.parametrize(
    ("frame", "formula", "match"),
    [
        (lambda: edited("yrs_service", "#DIV/0!"), PAY, "'yrs_service' is text.*'#DIV/0!'"),
        (lambda: edited("rank", "Prof "), PAY, "'Prof' and 'Prof '"),
        (lambda: edited("rank", "PROF"), PAY, "'PROF' and 'Prof'"),
        (lambda: edited("rank", "Prof."), PAY, "'Prof' and 'Prof.'"),
        (lambda: edited("rank", "Ｐrof"), PAY, "'Prof' and 'Ｐrof'"),
        (lambda: edited("rank", "?"), PAY, r"marker for missing.*'\?'"),
        (lambda: SALARIES.replace({"Prof": " Prof"}), PAY, "spaces around.*' Prof'"),
        (lambda: reread(CSV.replace("sex", "rank")), PAY, "'rank' and 'rank.1'"),
        (lambda: reread(SALARIES[["pay", "sex"]].to_csv()), "pay ~ .", "'Unnamed: 0'"),
        (
            lambda: SALARIES.assign(hired=(2009 - SALARIES.yrs_service).astype(str) + "-09-01"),
            "pay ~ hired",
            "dates as text",
        ),
    ],
)
def test_a_file_that_changes_the_model_warns_with_the_cause(frame, formula, match):
    with warned(match):
        hr.fit(formula, frame())


def test_blank_rows_and_deliberate_factors_pass_quietly():
    same(hr.fit(PAY, reread(CSV + ",,,,,,\n\n,,,,,,\n")), hr.fit(PAY, SALARIES))
    text = SALARIES.assign(code=(SALARIES.yrs_service // 20).astype(str))
    same(hr.fit("pay ~ factor(code)", text), hr.fit("pay ~ C(yrs_service // 20)", text))


def test_a_lone_header_is_taken_for_a_title():
    with refused("not the file's first line"):
        hr.fit("pay ~ 1", reread('"Salaries, 2008"\n1\n2\n'))


def test_levels_that_are_only_stray_marks_are_not_spellings_of_one_another():
    marks = SALARIES.sex.map({"Male": "**", "Female": "<b>"})
    same(
        hr.fit("pay ~ sex", SALARIES.assign(sex=marks)),
        hr.fit("pay ~ I(sex == 'Female')", SALARIES),
    )
