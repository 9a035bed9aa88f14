"""Storage types and containers change no result."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import F, close, refused, same

import hetreg as hr

NUMBER_TYPES = {
    **{
        name: lambda s, name=name: s.astype(name)
        for name in ["int8", "uint8", "float16", "float32", "Int8", "UInt16", "Float32", "object"]
    },
    "arrow": lambda s: s.astype("int8[pyarrow]"),
    "arrow decimal": lambda s: s.map(Decimal).astype(pd.ArrowDtype(pa.decimal128(5, 2))),
    "sparse": lambda s: s.astype(pd.SparseDtype(float, 1.0)),
    "decimal": lambda s: s.map(Decimal),
    "mixed": lambda s: pd.Series(
        [(int, Decimal, Fraction, float)[at % 4](v) for at, v in s.items()]
    ),
}


@pytest.mark.parametrize("storage", NUMBER_TYPES)
def test_numbers_of_any_storage_type(d, storage):
    def fit(rows):
        formula = "I(y * x) ~ x * firm + I(x^2) + I(-x * x * x) + np.square(firm) + factor(x > 9)"
        return hr.fit(formula, rows, weights="x^2", variance="~ x:firm", vcov=hr.Cluster("firm"))

    stored = d.assign(**{c: NUMBER_TYPES[storage](d[c].astype(float)) for c in ("x", "firm")})
    same(fit(stored), fit(d))
    close(fit(d).predict(stored), fit(stored).predict(d))
    assert hr.fit("y ~ C(firm)", stored).params.index.equals(hr.fit("y ~ C(firm)", d).params.index)


@pytest.mark.parametrize("marker", [None, np.nan, pd.NA, pd.NaT, Decimal("NaN")])
def test_missing_values_in_an_object_column(d, marker):
    stored = d.astype({"x": object, "g": object})
    stored.loc[2, "x"] = stored.loc[4, "g"] = marker
    same(hr.fit("y ~ x + g", stored), hr.fit("y ~ x + g", d.drop([2, 4])))


@pytest.mark.parametrize(
    "dtype",
    [
        object,
        "string[python]",
        "string[pyarrow]",
        pd.ArrowDtype(pa.string()),
        pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string())),
        pd.CategoricalDtype([*"_abcz"]),
    ],
    ids=str,
)
def test_text_of_any_storage_type(d, dtype):
    d = d.sort_values("g")
    stored, formula = d.astype({"g": dtype}), "y ~ g + x:I(g == 'b')"
    same(hr.fit(formula, stored), hr.fit(formula, d))
    close(hr.fit(formula, d).predict(stored), hr.fit(formula, stored).predict(d))


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object])
def test_truth_values(d, dtype):
    flags = d.assign(a=(d.z > 0).astype(dtype), b=(d.x > 30).astype(dtype))
    numbers = d.assign(a=1.0 * (d.z > 0), b=1.0 * (d.x > 30))
    for formula in ("y ~ a * b", "a ~ x", "y ~ I(a + b)", "y ~ I(a - b)", "y ~ I(~a & b)"):
        same(hr.fit(formula, flags), hr.fit(formula, numbers))
    assert list(hr.fit("y ~ a", flags).params.index) == ["Intercept", "a"]
    close(hr.fit("y ~ a", flags).predict(numbers), hr.fit("y ~ a", numbers).predict(flags))


def test_large_identifiers_stay_distinct(d):
    same(*(hr.fit(F, d.assign(id=2**60 + d.firm), vcov=hr.Cluster(by)) for by in ("`id`", "firm")))
    close(
        hr.fit("y ~ factor(id)", d.assign(id=2**60 + d.firm)).params,
        hr.fit("y ~ C(firm)", d).params,
    )


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda d: d.to_dict("list")]
)
def test_other_tables(d, convert):
    d.loc[3, "x"], d["g"] = np.nan, pd.Categorical(d.g)
    m = hr.fit("y ~ x + g", convert(d), weights=pl.Series(d.w.to_numpy()), vcov=hr.Cluster("firm"))
    same(m, hr.fit("y ~ x + g", d, weights="w", vcov=hr.Cluster("firm")))
    close(m.predict(convert(d)).dropna(), m.fittedvalues)


def test_numbers_that_float64_cannot_hold_are_refused(d):
    with refused("complex numbers"):
        hr.fit(F, d.assign(y=d.y + 1j))
    with refused("too large for float64"):
        hr.fit(F, d.assign(y=pd.Series([10**400] * len(d), dtype=object)))
    with refused("omega must be an array of real numbers"):
        hr.fit(F, d, omega=np.eye(len(d), dtype=complex))


def test_a_flag_is_not_read_from_text():
    with refused("prewhite must be True or False; got 'no'"):
        hr.HAC(prewhite="no")
