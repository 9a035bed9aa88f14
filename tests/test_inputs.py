"""Awkward tables give the clean result, and wrong ones a message that names the cause."""

import io
import pickle
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import ESTIMATORS, ROOT, F, close, refused, same, sample, warned

import hetreg as hr

INDEXES = {
    "repeated": lambda n: np.arange(n) // 4,
    "reversed": lambda n: np.arange(n)[::-1],
    "two levels": lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 3, np.arange(n) // 6]),
    "dates": lambda n: pd.date_range("2020-01-01", periods=n),
}


def routes(d, give):
    """Every per-row argument, each spelled by `give`."""
    m = hr.fit(F, d, weights=give("w"), variance=hr.PowerVariance(give("x")))
    serial = hr.fit(F, d, weights=give("w"), correlation=hr.AR1(time=give("t"), groups=give("g")))
    spatial = hr.fit(F, d, weights=give("w"), correlation=hr.Spatial([give("t")]))
    return [
        *serial.bse,
        *spatial.bse,
        *hr.fit(F, d, weights=give("w"), variance=hr.GroupVariance(give("g"))).bse,
        *m.with_vcov(hr.Cluster(give("firm"), "CR2")).bse,
        *m.with_vcov(hr.HAC(2, time=give("t"))).bse,
        *m.with_vcov(hr.PairsBootstrap(9, 1, give("firm"))).bse,
        hr.wild_test(m, "z", give("firm"), reps=99, seed=1).p_value,
        hr.breusch_godfrey(m, order_by=give("z")).statistic,
    ]


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("spelling", ["name", "series", "array", "list"])
def test_one_mask_serves_every_argument(index, spelling):
    d = sample(90)
    d.loc[3, "y"], d.loc[10, "z"], d.loc[20, "w"], d.loc[30, "w"] = np.nan, np.nan, np.nan, 0.0
    clean = routes(d.drop([3, 10, 20, 30]), str)
    d.index = INDEXES[index](len(d))
    give = {
        "name": str,
        "series": d.get,
        "array": lambda c: d[c].to_numpy(),
        "list": lambda c: list(d[c]),
    }
    close(routes(d, give[spelling]), clean)
    assert hr.fit(F, d, weights="w").resid.index.equals(d.dropna().query("w > 0").index)


def test_a_series_follows_its_labels(d):
    part = d.sample(frac=0.7, random_state=0)
    close(routes(part, d.get), routes(part, str))
    outside = d.z
    same(hr.fit("y ~ x + I(outside * 1)", part), hr.fit(F, part))
    same(hr.fit("d.y ~ d['x'] + d$z", part), hr.fit(F, part))
    assert outside.equals(d.z)


def test_a_series_must_cover_the_rows_that_are_kept(d):
    with refused("weights.*no label for row 0"):
        hr.fit(F, d, weights=d.w[1:])
    with refused("repeated index"):
        hr.fit(F, d, weights=d.w.set_axis(d.firm))
    with refused("any row"):
        hr.fit(F, d, weights=d.w.set_axis(d.t.astype(str)))
    d.loc[0, "y"] = np.nan
    same(hr.fit(F, d, weights=d.w[1:]), hr.fit(F, d, weights="w"))
    with refused("159 values.*160 rows"):
        hr.fit(F, d, weights=d.w.to_numpy()[1:])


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


CALENDARS = {
    "hours across summer time": lambda t: (
        pd.Timestamp("2021-03-27", tz="Europe/Paris") + pd.to_timedelta(t, "h")
    ),
    "days across summer time": lambda t: pd.date_range(
        "2021-03-01", periods=160, tz="Europe/Paris"
    )[t],
    "weeks": lambda t: pd.Timestamp("2001-02-03") + pd.to_timedelta(7 * t, "D"),
    "the 30th": lambda t: [pd.Timestamp("2001-01-30") + pd.DateOffset(months=int(m)) for m in t],
    "quarter ends": lambda t: pd.period_range("1980Q1", periods=160).to_timestamp(how="end")[t],
    "date objects": lambda t: [pd.Timestamp(1850 + int(y), 7, 1).date() for y in t],
    "arrow dates": lambda t: pd.array(
        [pd.Timestamp(1850 + int(y), 7, 1).date() for y in t], "date32[pyarrow]"
    ),
    "periods": lambda t: pd.period_range("1980-01", periods=160, freq="M")[t],
    "durations": lambda t: pd.to_timedelta(t, "D"),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_dates_count_in_their_own_step(d, calendar):
    d = d.sample(frac=0.9, random_state=1)
    d["when"] = CALENDARS[calendar](d.t.to_numpy())
    same(
        *(
            hr.fit(F, d, correlation=hr.AR1(0.5, time), vcov=hr.HAC(3, time=time))
            for time in ("when", "t")
        )
    )


def test_position_is_the_time_and_a_dropped_row_leaves_a_gap(d):
    d.loc[[8, 9, 40], "y"] = np.nan
    by_position = hr.fit(F, d, correlation=hr.AR1(0.5, groups="firm"), vcov=hr.HAC(3))
    same(
        by_position,
        hr.fit(F, d, correlation=hr.AR1(0.5, "t // 20", "firm"), vcov=hr.HAC(3, time="t")),
    )
    with warned("5 steps apart"):
        hr.fit(F, d, vcov=hr.HAC(3, time="5 * t"))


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


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ({"formula": "y ~ bad"}, "'bad' is infinite on row 7"),
        ({"formula": "y ~ I(1 / bad)"}, "infinite.*'bad'.*row 7"),
        ({"formula": "log(t) ~ x"}, r"'log\(t\)' is NaN or infinite on row 0"),
        ({"formula": "y ~ I(log(z) > 0)"}, r"log\(z\).*NaN"),
        ({"formula": "y ~ scale(log(z))"}, r"log\(z\).*NaN"),
        ({"formula": "y ~ factor(sqrt(z))"}, r"sqrt\(z\).*missing on rows"),
        ({"variance": "~ sqrt(z)"}, r"'sqrt\(z\)' is NaN"),
        ({"weights": "t - 2"}, "weights.*negative on rows 0, 1"),
        ({"weights": "0 * t"}, "weights are all zero"),
        ({"weights": "g"}, "weights 'g' must be numbers.*text"),
        ({"weights": 2.0}, "weights must be a column name"),
        ({"weights": np.ones((160, 2))}, "one column"),
        ({"weights": "wt"}, "'wt' in the weights.*Did you mean"),
        ({"formula": "y ~ when"}, "'when'.*dt.days"),
        ({"formula": "y ~ factor(t > -1)"}, "one level"),
        ({"formula": "y ~ gone"}, "No rows.*'gone'"),
        ({"formula": "y ~ x + half", "missing": "raise"}, "'half' is missing on rows 80"),
        ({"missing": "omit"}, "'drop', 'raise'"),
        ({"data": [[1, 2]]}, "must be a pandas DataFrame"),
        ({"data": {"y": [1, 2], "x": [1]}}, "equal length"),
        ({"data": sample(3)}, "Too few rows: 3 rows"),
        ({"vcov": "HC7"}, "'HC3'"),
    ],
)
def test_bad_values_are_named(d, arguments, match):
    d = d.assign(
        bad=d.x.mask(d.t == 7, np.inf), when=pd.to_datetime(d.t, unit="D"), gone=None, half=d.z[:80]
    )
    with refused(match):
        hr.fit(**{"formula": F, "data": d} | arguments)


def test_a_warning_points_at_the_callers_line(d):
    with warned("Leverage") as caught:
        hr.fit("y ~ I(t == 0)", d).summary("HC3")
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ({"formula": "y ~ x + id"}, "'id' has 60,000 levels"),
        ({"formula": "y ~ factor(t // 8)"}, "limit is 5,000.*7,500 levels"),
        ({"formula": "y ~ factor(t % 100):factor(t % 99)"}, "limit is 5,000"),
        ({"variance": "~ id"}, "'id' has 60,000 levels"),
        ({"formula": "y ~ poly(x, 10^9, raw=T)"}, "limit is 5,000"),
        ({"omega": np.broadcast_to(1.0, (60_000, 60_000))}, "omega needs a dense"),
        ({"correlation": hr.Spatial(["x", "z"])}, "Spatial needs a dense"),
    ],
)
def test_limits_are_checked_before_memory_is_taken(arguments, match):
    d = sample(60_000)
    d["id"] = "c" + d.t.astype(str)
    tracemalloc.start()
    try:
        with refused(match):
            hr.fit(**{"formula": F, "data": d} | arguments)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_ols_with_hc3_takes_less_memory_than_half_again_x():
    names = [f"x{at}" for at in range(10)]
    d = pd.DataFrame(np.random.default_rng(0).normal(size=(200_000, 11)), columns=["y", *names])
    tracemalloc.start()
    try:
        hr.fit("y ~ .", d, vcov="HC3").summary()
        assert tracemalloc.get_traced_memory()[1] < 1.5 * d[names].to_numpy().nbytes
    finally:
        tracemalloc.stop()


def test_nothing_changes_a_fit(d):
    knots, weights, before = [20, 40], d.w.to_numpy().copy(), d.copy()

    def spoil(v):
        v *= 2
        return v

    m = hr.fit("y ~ ns(x, knots=knots) + spoil(z)", d, weights=weights)
    pd.testing.assert_frame_equal(d, before)
    expected = hr.fit(
        "y ~ ns(x, knots=knots) + I(2 * z)", before, weights="w", vcov=hr.Cluster("firm")
    )
    d.loc[:, ["y", "x", "z", "firm"]], knots[0], weights[:50] = 1, 5, 9
    for found in (m.params, m.bse, m.resid, m.weights, m.leverage, m.tvalues):
        found.iloc[0], found.index.name = 0, "changed"
    same(m.with_vcov(hr.Cluster("firm")), expected)
    close(
        [*m.resid, *m.weights, *m.predict(before)],
        [*expected.resid, *before.w, *expected.fittedvalues],
    )
    assert m.params.index.name is None and m.resid.index.name is None
    with pytest.raises(AttributeError):
        m.params = 0


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_pickling(d, estimator):
    formula = "y ~ np.log(x) + poly(z, 2) + C(g, Sum) + I(x - x.mean())"
    m = hr.fit(formula, d, vcov=hr.Cluster(d.firm, "CR2"), **ESTIMATORS[estimator])
    copy = pickle.loads(pickle.dumps(m))
    assert str(copy.summary()) == str(m.summary())
    same(copy.with_vcov(hr.PairsBootstrap(5, 1)), m.with_vcov(hr.PairsBootstrap(5, 1)))
    close(copy.predict(d.head()), m.fittedvalues.head())


def test_threads_share_a_formula_and_a_fit_but_no_state():
    frames, barrier = [sample(seed=seed) for seed in range(4)], threading.Barrier(4)
    shared = hr.fit("y ~ scale(x) + g", frames[0])

    def work(frame):
        m = hr.fit("y ~ scale(x) + g", frame, vcov=hr.WildBootstrap(99, seed=1))
        return [*m.bse, *m.predict(frames[0]), *shared.predict(frame), *shared.tidy("HC3").p_value]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda frame: (barrier.wait(), work(frame))[1], frames * 5))
    close(together, [work(frame) for frame in frames * 5], 1e-12)


def test_import_loads_no_extra():
    code = "import sys, hetreg; print(*{'matplotlib', 'dask', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b""
