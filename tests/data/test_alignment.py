"""Per-row arguments reach the right rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import F, close, refused, same, sample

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


def test_index_levels_are_matched_by_name(d):
    panel = d.assign(a=d.t // 16, b=d.t % 16).query("b < 10").set_index(["a", "b"])
    swapped = panel.swaplevel().sort_index()
    close(routes(panel, swapped.get), routes(panel, str))
    by_a = pd.Series(np.arange(1.0, 11)).rename_axis("a")[::-1]
    same(hr.fit(F, panel, weights=by_a), hr.fit(F, panel.reset_index(), weights="a + 1"))
    same(
        hr.fit(F, panel, weights=panel.w.rename_axis([None, None])[::-1]),
        hr.fit(F, panel, weights="w"),
    )
    with refused("has the levels 'b', 'c'"):
        hr.fit(F, panel, weights=swapped.w.rename_axis(["b", "c"]))


def test_a_function_that_reorders_the_rows(d):
    with refused("another order"):
        hr.fit("y ~ z.sort_values().cumsum()", d)


def test_an_index_that_cannot_be_matched_is_refused(d):
    panel = d.set_index(["firm", "t"])
    with refused("has the levels 'shop', 'day'"):
        hr.fit(F, panel, weights=panel.w.rename_axis(["shop", "day"])[::-1])
    for labelled in (panel.w, d.w[:0]):
        with refused("no label for any row"):
            hr.fit(F, d, weights=labelled)


def test_levels_with_other_names_serve_if_their_labels_are_the_same(d):
    panel = d.set_index(["firm", "t"])
    renamed = panel.w.rename_axis(["shop", "day"])
    same(hr.fit(F, panel, weights=renamed), hr.fit(F, d, weights="w"))


def test_a_table_of_regressors_follows_its_labels_or_else_its_order(d):
    for regressors in (d[["x", "z"]][::-1], pl.from_pandas(d[["x", "z"]])):  # noqa: B007
        same(hr.fit("y ~ regressors", d), hr.fit(F, d))


def test_a_multiindex_gives_one_label_for_each_row(d):
    pairs = pd.MultiIndex.from_arrays([d.firm % 10, d.firm // 10])
    same(hr.fit(F, d, vcov=hr.Cluster(pairs)), hr.fit(F, d, vcov=hr.Cluster("firm")))


def test_another_librarys_array_goes_by_position(d):
    class Tensor:
        def __array__(self, dtype=None, copy=None):
            return d.w.to_numpy()

        def __len__(self):
            return len(d)

    same(hr.fit(F, d, weights=Tensor()), hr.fit(F, d, weights="w"))


def test_a_table_that_is_not_square_is_no_omega(d):
    with refused(r"omega has shape \(160, 2\)"):
        hr.fit(F, d, omega=d[["x", "w"]])
