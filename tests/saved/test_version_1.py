"""Files in version 1 of the format, which every release must open with these answers.

The files in version_1/ are never changed or written again. To add one, put its fit in `FITS` and
run ``PYTHONPATH=tests python tests/saved/test_version_1.py``, which writes only those that are
missing. Its answers then come from the Fit, before it is saved.
"""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, sample

import hetreg as hr

FOLDER = Path(__file__).parent / "version_1"


def hinge(x):
    return np.maximum(x - 30, 0)


def with_times(d):
    months = pd.date_range("2020-01-01", periods=len(d), freq="MS")
    return d.assign(
        month=months,
        quarter=pd.period_range("2020Q1", periods=3, freq="Q").take(d.t % 3),
        day=pd.date_range("2024-03-30", periods=2, tz="Europe/Paris").take(d.t % 2),
        band=pd.cut(d.w, [-np.inf, 1, np.inf]),
    )


def new_rows():
    return with_times(pd.read_csv(FOLDER / "new_rows.csv"))


knots = [20, 40]
FITS = {
    "bases": (
        "log(y) ~ poly(z, 2) + bs(x, knots=knots) + ns(w, df=2)"
        " + cr(t, df=3, constraints='center')",
        {"vcov": "HC3"},
    ),
    "factors": (
        "y ~ C(g, contr.sum) * scale(z) + factor(quarter) + factor(day) + band + offset(w)",
        {"weights": hr.Frequency("1 + t % 3"), "subset": "x > 2"},
    ),
    "own_function": (
        "y ~ hinge(x) + i(g, z, ref='b') + np.where(z > 0, 1, 0) + I(w - mean(w)) + I(2 * w)",
        {"weights": "mean(x) / x", "vcov": hr.Cluster("firm", "CR2")},
    ),
    "lags": (
        "y ~ lag(x, time=month) + diff(z, 2)",
        {"correlation": hr.AR1(time="t"), "vcov": hr.SmallSample(hr.EWC())},
    ),
    "effects": (
        "y ~ x + I(firm %% 2) | firm[z] + g^band",
        {"weights": hr.Sampling("w"), "vcov": hr.Cluster("firm")},
    ),
    "power_of_the_mean": (
        "y ~ x",
        {"variance": hr.PowerVariance(), "method": "reml", "vcov": "kenward-roger"},
    ),
    "groups": (
        "y ~ x + z",
        {"variance": hr.GroupVariance("g"), "vcov": hr.WildBootstrap(39, 1, inference="bca")},
    ),
    "index": ("log(y) ~ x", {"variance": hr.IndexVariance("~ log(x)"), "weights": "y"}),
    "additive": ("y ~ z", {"variance": hr.AdditiveVariance("x / 2"), "vcov": "knapp-hartung"}),
    "robust": (
        "y ~ x",
        {"loss": "huber", "vcov": hr.PairsBootstrap(39, 1, inference="studentized")},
    ),
}


def answers(m, new):
    """The numbers that a fit gives. Where a contrast needs the rows, it is left out."""
    found = {
        "tidy": m.tidy(alpha=0.1).drop(columns="term"),
        "glance": m.glance().select_dtypes("number"),
        "structure": m.structure_table(alpha=0.1).tidy().drop(columns=["part", "term"]),
        "predict": m.predict(new),
    }
    if m.fixed_effects:
        found["effects"] = pd.concat(m.fixed_effects.values())
    elif m.tidy()["df"].nunique() == 1:
        found["confidence"] = m.predict_interval(new)
        found["prediction"] = m.predict_interval(new, "prediction")
    else:
        found["variance of a prediction"] = m.cov_params()
    return {name: values.to_numpy(float).ravel().tolist() for name, values in found.items()}


@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
@pytest.mark.parametrize("name", FITS)
def test_a_file_of_version_1_gives_its_answers(name):
    saved = hr.load(FOLDER / f"{name}.fit.json", {"hinge": hinge})
    expected = json.loads((FOLDER / f"{name}.answers.json").read_text())

    assert saved.params.index.tolist() == expected.pop("terms")
    assert [caution.code for caution in saved.cautions] == expected.pop("cautions")

    actual = answers(saved, new_rows())
    assert actual.keys() == expected.keys()
    for what, values in expected.items():
        np.testing.assert_allclose(actual[what], values, rtol=1e-9, atol=1e-11, err_msg=what)
    assert np.isfinite(actual["predict"]).sum() > 10


def field_names(value, are_names=True):
    """Those of a document, less the keys that are the user's own names."""
    if isinstance(value, list):
        for item in value:
            yield from field_names(item)
    elif isinstance(value, dict):
        for name, item in value.items():
            if are_names:
                yield name
            yield from field_names(item, name not in ("columns", "names", "learned"))


def test_the_manual_describes_every_field_that_is_written(tmp_path):
    page = (ROOT / "docs/saved-format.md").read_text(encoding="utf-8")
    described = set(re.findall(r"`(\w+)`", page))

    hr.fit("y ~ x", sample()).save(tmp_path / "today.fit.json")
    for path in [*FOLDER.glob("*.fit.json"), tmp_path / "today.fit.json"]:
        assert set(field_names(json.loads(path.read_text()))) - described == set()


if __name__ == "__main__":
    warnings.simplefilter("ignore", hr.HetregWarning)
    for name, (formula, arguments) in FITS.items():
        if not (FOLDER / f"{name}.fit.json").exists():
            m = hr.fit(formula, with_times(sample()), **arguments)
            words = {"terms": list(m.params.index), "cautions": [one.code for one in m.cautions]}
            (FOLDER / f"{name}.answers.json").write_text(json.dumps(words | answers(m, new_rows())))
            m.save(FOLDER / f"{name}.fit.json")
