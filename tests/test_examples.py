"""The examples run, and compute the figures that they are there to show."""

import runpy
import sys

import pytest
from helpers import ROOT, close

import hetreg as hr


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_salaries(capsys):
    names = run("salaries")
    last = [line.split()[-3:] for line in capsys.readouterr().out.splitlines()[-3:]]
    assert last == [["89912", "1563", "-629"], ["2410", "278", "302"], ["79672", "1753", "-289"]]
    close(
        [t(names["ols"]).statistic for t in (hr.breusch_pagan, hr.white_test)],
        [49.9, 60.5],
        atol=0.05,
    )
    close(names["joint"].statistic, 0.32, atol=0.005)


def test_prestige():
    names = run("prestige")
    ols = names["ols"]
    assert round(ols.fvalue) == 126
    close([ols.rsquared, ols.rsquared_adj, ols.rsquared_loo], [0.798, 0.792, 0.777], atol=5e-4)
    close(
        [names[m].params["education"] for m in ("ols", "wls", "fgls")],
        [4.19, 3.18, 4.24],
        atol=0.005,
    )


def test_interval_coverage():
    slope = run("interval_coverage")["study"].tidy().query("term == 'x'")
    close(slope.coverage, [0.89, 0.95, 0.95, 0.95], atol=0.015)


# The sd of 1,000 slopes has a Monte Carlo error of 2.2%.


@pytest.mark.slow
def test_two_groups():
    names = run("two_groups")
    close(names["slopes"].std(), [0.51, 0.10], rtol=0.07)
    close(names["models"]["Weighted means"].params, names["models"]["Rows"].params)


@pytest.mark.slow
def test_fgls():
    names = run("fgls")
    close(names["slopes"].std(), [0.084, 0.069], rtol=0.07)
    errors = names["errors"].tidy().query("term == 'x'").std_error
    close(errors, errors.mean(), rtol=0.1)
    low, high = names["permutation"].conf_int
    assert low < 2 < high


@pytest.mark.slow
def test_ar1():
    names = run("ar1")
    ols, gls = names["slopes"].std()
    close([ols, gls], [0.11, 0.10], rtol=0.07)
    assert gls < ols
    # The bias of ML with a trend is about −(2 + 4ρ)/n.
    close(names["rhos"].mean(), 0.8 - 5.2 / 80, atol=0.03)


def test_survey():
    results = run("survey")["results"]
    errors_away = results[["Weighted", "Unweighted"]].sub(results["Population"], axis=0).abs()
    errors_away = errors_away.div(results["Std. error"], axis=0)
    assert (errors_away["Weighted"] < 2).all() and (errors_away["Unweighted"] > 5).all()


def test_outliers():
    ols, huber, bisquare = (abs(m.params["x"] - 2) for m in run("outliers")["models"].values())
    assert ols > 0.5 and huber < 0.15 and bisquare < 0.1


@pytest.mark.slow
def test_plots(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["plots.py", str(tmp_path)])
    run("plots")
    assert len(list(tmp_path.glob("*.png"))) == 14


@pytest.mark.slow
def test_panel():
    cr1, cr2, wild = run("panel")["rejected"]
    assert cr1 > 0.12 and cr2 < 0.08 and wild < 0.08


def test_choosing():
    names = run("choosing")
    page = (ROOT / "docs/choosing.md").read_text(encoding="utf-8")
    for design in names["DESIGNS"]:
        assert f"| {design} |" in page and names["coverage"](design, 1).notna().all(axis=None)
    for design in names["JOINT_DESIGNS"]:
        assert f"| {design} |" in page and names["size"](design, 1)[2] == 0
    found = names["coverage"]("4 noisy treated rows of 40", 40).loc["HC1"]
    assert found["Classical"] < found["Covers"] < found["Corrected"]


@pytest.mark.slow
def test_advice():
    names = run("advice")
    page = (ROOT / "docs/advice.md").read_text(encoding="utf-8")
    for situation in names["SITUATIONS"]:
        for heading, advice, _, after in names["table_rows"](situation, 1):
            assert f"| {heading} | {advice} |".replace("|  |", "| |") in page
            assert "–" not in after


def test_repeated_measures(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["repeated_measures.py", str(tmp_path / "figure.png")])
    names = run("repeated_measures")
    last = names["differences"].tidy().query("visit == 'Week 12'")
    assert ((last.conf_low < [-2, -4]) & (last.conf_high > [-2, -4])).all()
    assert names["against_toeplitz"].df == 3 and (tmp_path / "figure.png").exists()

    close(names["trial"].score.fillna(0), run("data/simulate_trial")["trial"].score.fillna(0))


@pytest.mark.slow
def test_paper_tables(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper_tables.py", str(tmp_path)])
    tables = run("paper_tables")["tables"]
    assert len(list(tmp_path.iterdir())) == 4 * len(tables)

    for table in tables.values():
        text = table.to_text()
        assert not any(leftover in text for leftover in ("_", "[T.", "~", "Caution", "e-0"))


@pytest.mark.slow
def test_event_study(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["event_study.py", str(tmp_path / "figure.png")])
    names = run("event_study")
    m, truth = names["m"], names["truth"].drop(2013).to_numpy()
    assert (abs(m.params - truth) < 3 * m.bse).all()
    assert names["before"].df == 5 and (tmp_path / "figure.png").exists()
