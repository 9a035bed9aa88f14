"""A Dask DataFrame gives the in-memory answer."""

import io
import os
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import F, close, refused, same, sample, warned

import hetreg as hr


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with Client(cluster) as found:
        yield found
    cluster.close(timeout=60)


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def on_cluster(client):
    with dask.config.set(scheduler="dask.distributed"):
        yield client


@pytest.fixture
def d():
    """Sorted by level, with a run of missing values and of zero weights."""
    d = sample(400).sort_values("g", ascending=False, kind="stable", ignore_index=True)
    d.loc[100:149, "y"], d.loc[300:305, "w"], d.loc[7, "g"] = np.nan, 0.0, None
    return d


def pick(at, parts):
    return parts[at]


def split(d, cuts):
    parts = [d.iloc[a:b] for a, b in zip([0, *cuts], [*cuts, len(d)], strict=True)]
    return dd.from_map(pick, range(len(parts)), parts=parts, meta=d.iloc[:0])


AWKWARD = [0, 1, 3, 100, 150, 150, 260, 300, 306]  # empty, tiny, all missing, all weightless


@pytest.mark.slow
@pytest.mark.parametrize(
    "cuts", [[], AWKWARD, list(range(17, 400, 17))], ids=["one", "awkward", "many"]
)
@pytest.mark.parametrize(
    ("formula", "arguments"),
    [
        ("log(y) ~ x * g + offset(z / 9)", {"weights": "w", "vcov": "HC3"}),
        ("y ~ x + relevel(g, 'c')", {"variance": "~ log(x) + g", "vcov": hr.Cluster("firm")}),
        ("y ~ I(x + 1.7e9) + poly(3 + t / 200, 5, raw=TRUE)", {"vcov": "HC2"}),
    ],
    ids=["wls", "fgls", "ill-conditioned"],
)
def test_a_real_cluster_matches_memory(on_cluster, d, cuts, formula, arguments):
    far, near = (hr.fit(formula, rows, **arguments) for rows in (split(d, cuts), d))
    assert list(far.params.index) == list(near.params.index)
    same(far, near, rtol=1e-8)


def stop_this_worker_once(partition, flag):
    if len(partition) and partition.index[0] == 200 and not os.path.exists(flag):
        open(flag, "w").close()
        os._exit(1)
    return partition


@pytest.mark.slow
def test_a_worker_that_stops_mid_fit(on_cluster, d, tmp_path):
    before = set(on_cluster.run(os.getpid).values())
    data = split(d, list(range(20, 400, 20)))
    data = data.map_partitions(stop_this_worker_once, tmp_path / "stopped", meta=d.iloc[:0])
    same(hr.fit(F, data, vcov="HC3"), hr.fit(F, d, vcov="HC3"))
    assert (tmp_path / "stopped").exists()
    # A cluster that closes while its nanny is still starting the replacement can hang.
    on_cluster.wait_for_workers(2, timeout=60)
    assert not before <= set(on_cluster.run(os.getpid).values())


@pytest.mark.slow
def test_an_error_on_a_worker_arrives_as_itself(on_cluster, d):
    with refused(r"^The formula term 'log\(z\)' is NaN or infinite on row.*them\.$"):
        hr.fit("y ~ log(z)", split(d, [200]))


@pytest.mark.parametrize("method", ["twostep", pytest.param("iterated", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "model",
    [
        hr.ExpVariance("~ g"),
        hr.LinearVariance("~ 0 + x"),
        hr.RandomCoefficients("~ g"),
        hr.PowerVariance(),
        hr.PowerVariance("x"),
        hr.GroupVariance("g"),
    ],
    ids=lambda model: model.label,
)
def test_variance_models(d, model, method):
    far, near = (
        hr.fit(F, rows, variance=model, method=method, weights="w")
        for rows in (split(d, [1, 100, 150]), d)
    )
    same(far, near)
    close(far.variance_params.dropna(), near.variance_params.dropna(), 1e-8)
    close(
        far.predict_interval(d.head(), "prediction"),
        near.predict_interval(d.head(), "prediction"),
        1e-8,
    )


@pytest.mark.slow
def test_everything_after_the_fit(d):
    data = split(d, AWKWARD)
    far, near = (hr.fit("y ~ x + g", rows, weights=1 / rows.x) for rows in (data, d))
    for vcov in [
        "classical",
        "HC0",
        "HC1",
        "HC2",
        "HC3",
        "HC4",
        "HC5",
        hr.Cluster("t // 7", "CR0"),
        hr.DriscollKraay("t // 7"),
    ]:
        assert str(far.summary(vcov)) == str(near.summary(vcov))
        pd.testing.assert_frame_equal(far.glance(vcov), near.glance(vcov), rtol=1e-8)
    same(far.with_vcov(hr.Cluster(data.firm)), near.with_vcov(hr.Cluster("firm")))
    calls = [
        lambda m: m.wald_test("x = 0.5", vcov="HC1"),
        lambda m: hr.compare(m, ["classical", "HC3"]),
        lambda m: hr.breusch_pagan(m, "~ factor(firm) + z"),
        lambda m: pickle.loads(pickle.dumps(m)).coeftest("HC1"),
        hr.breusch_pagan,
        hr.white_test,
    ]
    for call in calls:
        assert str(call(far)) == str(call(near))


class Reads:
    """A source of partitions that logs which columns each read asks for."""

    def __init__(self, d):
        self.d, self.log = d, []
        Reads.current = self

    @staticmethod
    def read(at, columns=None):
        self = Reads.current
        self.log.append(columns)
        return self.d.iloc[100 * at : 100 * at + 100][columns or list(self.d)]

    def frame(self):
        return dd.from_map(Reads.read, range(4), meta=self.d.iloc[:0])


@pytest.mark.parametrize(("formula", "passes"), [("y ~ x + I(z > 0)", 2), ("y ~ x + g:z", 3)])
def test_passes_and_columns(d, formula, passes):
    reads = Reads(d)
    m = hr.fit(formula, reads.frame(), vcov="HC3")
    m.glance(), m.tidy("classical"), m.resid, m.predict(reads.frame())
    assert len(reads.log) == 4 * passes

    # Only a row of high leverage leaves a doubt about coverage that takes a pass to settle.
    m.summary()
    assert len(reads.log) == 4 * (passes + (hr.fit(formula, d).leverage.max() > 0.05))
    assert {name for columns in reads.log for name in columns} <= {"y", "x", "z", "g"}


@pytest.mark.slow
def test_rows_are_lazy(d):
    data = split(d, AWKWARD)
    far, near = (hr.fit("y ~ x + g", rows, variance="~ x") for rows in (data, d))
    for name in ("resid", "fittedvalues", "weights", "leverage"):
        assert isinstance(getattr(far, name), dd.Series)
        pd.testing.assert_series_equal(getattr(far, name).compute(), getattr(near, name), rtol=1e-8)
    for m in (far, near):
        pd.testing.assert_series_equal(m.predict(data).compute(), near.predict(d), rtol=1e-8)


@pytest.mark.slow
def test_levels_keep_a_declared_order_and_ignore_an_inferred_one(d):
    declared = d.astype({"g": pd.CategoricalDtype(["c", "unused", "a", "b"])})
    assert list(hr.fit("y ~ g", split(declared, AWKWARD)).params.index[1:]) == ["g[T.a]", "g[T.b]"]
    inferred = split(d, AWKWARD).astype({"g": "category"})
    same(hr.fit("y ~ g", inferred), hr.fit("y ~ g", d))


def standardise(v):
    return (v - v.mean()) / v.std()


@pytest.mark.parametrize(
    "term",
    [
        "scale(x)",
        "poly(x, 2)",
        "bs(x, df=4)",
        "ns(x, 3)",
        "I(x - x.mean())",
        "I(x / max(x))",
        "standardise(x)",
        "x.cumsum()",
    ],
)
def test_a_transform_that_learns_is_refused_by_name(d, term):
    with refused(f"{term[:2]}.*learns from the data".replace("(", r"\(")):
        hr.fit(f"y ~ {term}", split(d, [200]))


def relative(v):
    return v / v.mean()


def test_learning_is_found_when_each_partition_is_constant(d):
    data = split(d.assign(year=d.index // 100 + 1.0), [100, 200, 300])
    for arguments in (
        {"formula": F, "weights": "relative(year)"},
        {"formula": "y ~ relative(year)"},
    ):
        with refused("relative.*learns from the data"):
            hr.fit(data=data, **arguments)


def test_learning_is_refused_in_the_response_and_the_weights_too(d):
    for formula, weights in (("scale(y) ~ x", None), (F, "w / w.sum()")):
        with refused("learns from the data"):
            hr.fit(formula, split(d, [200]), weights=weights)


def test_a_transform_with_its_constants_given_is_fitted(d):
    formula = (
        "y ~ x.clip(lower=30) + scale(z, 1, 2) + ns(x, knots=c(20, 40), Boundary.knots=c(0, 60))"
    )
    same(hr.fit(formula, split(d, AWKWARD)), hr.fit(formula, d))


@pytest.mark.parametrize(
    "call",
    [
        lambda data: hr.fit(F, data, loss="huber"),
        lambda data: hr.fit(F, data, correlation=hr.AR1()),
        lambda data: hr.fit(F, data, omega="x"),
        lambda data: hr.fit(F, data, variance="~ x", method="ml"),
        lambda data: hr.fit(F, data, variance=hr.IndexVariance("~ x")),
        lambda data: hr.fit(F, data, vcov="wild"),
        lambda data: hr.fit(F, data, vcov=hr.HAC()),
        lambda data: hr.fit(F, data, vcov=hr.Cluster("firm", "CR2")),
        lambda data: hr.fit(F, data, vcov=hr.Cluster(["firm", "g"])),
        lambda data: hr.fit(F, data).augment(),
        lambda data: hr.wild_test(hr.fit(F, data), "x"),
        lambda data: hr.plot_residuals(hr.fit(F, data)),
    ],
)
def test_what_is_unsupported_says_what_is(d, call):
    with refused("not supported on a Dask DataFrame. Dask supports OLS"):
        call(split(d, [200]))


@pytest.mark.slow
def test_the_checks_of_the_in_memory_fit_still_run(d):
    data = split(d, AWKWARD)
    with refused("in memory"):
        hr.fit(F, data, weights=np.ones(400))
    with refused("No rows are left"):
        hr.fit(F, data[data.t < 0])
    with refused("Too few rows"):
        hr.fit("y ~ factor(t)", data)
    with refused("cluster 'g' is missing on row 7"):
        hr.fit(F, data).with_vcov(hr.Cluster("g"))
    with warned("row 2:.*NaN for I"):
        hr.fit(f"y ~ x + I(t == {d.t[2]})", data, vcov="HC3")
    with warned("collinear"):
        hr.fit("y ~ x + I(2 * x)", data)
    with warned("numbers as text"):
        hr.fit("y ~ code", data.assign(code=data.firm.astype(str)))
    with warned("one cluster alone"):
        hr.fit("y ~ x + g", data, vcov=hr.Cluster("g"))


@pytest.mark.parametrize("vcov", ["HC1", hr.Cluster("firm")])
def test_cautions_are_those_of_the_fit_in_memory(d, vcov):
    d = d.eval("treated = firm < 2 and t < 40")
    with warned("fewer than 10 rows"):
        lazy, eager = (
            hr.fit("y ~ x + treated", rows, variance=hr.GroupVariance("pmin(t // 8, 9)"), vcov=vcov)
            for rows in (split(d.dropna(), [50, 200]), d.dropna())
        )
    assert lazy.cautions == eager.cautions and "treated" in lazy.cautions[-1]


@pytest.mark.parametrize(
    "vcov", ["HC3", hr.Cluster("firm"), hr.Cluster("firm % 4"), hr.DriscollKraay("t // 8")]
)
def test_a_correction_is_that_of_the_fit_in_memory(d, vcov):
    d = d.dropna().sample(frac=1, random_state=0)
    d.loc[d.index[[7, 300]], ["x", "z"]] = [[1e4, 0], [1, 900]]  # leverages near 1
    lazy, eager = (hr.fit(F, rows, vcov=hr.SmallSample(vcov)) for rows in (split(d, [50, 200]), d))
    close(lazy.conf_int(), eager.conf_int(), 1e-7)


@pytest.fixture
def files(tmp_path):
    """Unknown divisions, and an index that starts again in each partition."""
    d = sample(400)
    for at in range(4):
        d[100 * at : 100 * at + 100].to_csv(tmp_path / f"{at}.csv", index=False)
    return d, dd.read_csv(tmp_path / "*.csv")


def test_a_series_stays_with_its_rows_or_is_refused(files):
    d, lazy = files
    kept, expected = lazy.persist(), hr.fit(F, d, weights="1/x", vcov=hr.Cluster("firm"))
    for frame in (lazy, kept):
        same(hr.fit(F, frame, weights=1 / frame.x, vcov=hr.Cluster(frame.firm)), expected)
    for told in ({"weights": 1 / lazy.x}, {"vcov": hr.Cluster(lazy.firm)}):
        with refused("wrong rows"):
            hr.fit(F, kept, **told)


@pytest.mark.parametrize(
    "change",
    [
        lambda part: part.sample(frac=0.5),
        lambda part: part.assign(x=np.random.default_rng().permutation(part.x)),
        lambda part: part.assign(g=np.random.default_rng().permutation(part.g.to_numpy())),
    ],
)
def test_passes_that_read_other_rows(files, change):
    with refused("changed between passes"):
        hr.fit("y ~ x + g", files[1].map_partitions(change, meta=files[1]._meta))


def test_passes_that_read_the_same_rows_in_another_order(files):
    d, lazy = files
    shuffled = lazy.map_partitions(lambda part: part.sample(frac=1), meta=lazy._meta)
    same(*(hr.fit("y ~ x + g", rows, vcov="HC3") for rows in (shuffled, d)))


@pytest.mark.parametrize("orders", [["ab", "bc", "dc"], ["dc", "ab", "bc"], ["ba", "ab", "cd"]])
def test_levels_from_dictionaries_in_different_orders(orders):
    parts = [
        sample(40, at).assign(g=pd.Categorical([*o] * 20, [*o])) for at, o in enumerate(orders)
    ]
    lazy = dd.from_map(pick, range(3), parts=parts, meta=parts[0][:0], enforce_metadata=False)
    same(hr.fit("y ~ g", lazy), hr.fit("y ~ g", pd.concat(parts).astype({"g": str})))


def test_an_id_that_is_a_number_in_one_partition_and_text_in_another():
    d = sample(200).astype({"firm": object})
    mixed = d.assign(firm=[*d.firm[:100], *map(str, d.firm[100:])])
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = split(mixed, [100])
        same(*(hr.fit(F, rows, vcov=hr.Cluster("firm")) for rows in (lazy, d)))
        close(*(hr.fit("y ~ factor(firm)", rows).ssr for rows in (lazy, d)))


def test_what_a_worker_doubts_reaches_the_table(d):
    d["total"] = (d.x + d.z).astype("float32")
    d.loc[5, "w"] = np.nan
    with warned("never sees a missing value"), warned("collinear.*total"):
        m = hr.fit("y ~ x + z + total + w.fillna(1)", split(d, [50, 200]), vcov="HC3")
    assert len(m.cautions) == 2


def containers_in(value):
    """Every dict, set and list that pickle walks in hetreg's own objects, with its length."""
    containers = []

    class Walker(pickle.Pickler):
        def persistent_id(self, part):
            if isinstance(part, dict | set | list):
                containers.append((part, len(part)))
            is_theirs = type(part).__module__.startswith(("dask", "pandas"))
            return "not walked" if is_theirs else None

    Walker(io.BytesIO()).dump(value)
    return containers


@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
@pytest.mark.parametrize("lazy", [True, False], ids=["dask", "memory"])
def test_nothing_that_pickle_walks_grows_as_a_fit_is_used(d, lazy):
    """If it did, pickling would fail whenever another thread was using the fit."""
    data = split(d, [200]) if lazy else d
    m = hr.fit("y ~ scale(x, 1, 2) + g", data)
    before = containers_in(m)

    m.with_vcov(hr.Cluster(data.firm * 1e17))  # a new Series, with a new caution
    hr.breusch_pagan(m, "~ z")
    m.predict(d.head())
    m.summary("HC3")
    assert [part for part, length in before if len(part) != length] == []


def test_a_pickle_keeps_a_series_that_was_given_after_the_fit(d):
    data = split(d, [200])
    m = hr.fit(F, data, weights=1 / data.x).with_vcov(hr.Cluster(data.firm))
    assert str(pickle.loads(pickle.dumps(m)).summary()) == str(m.summary())


def test_a_dask_collection_in_the_wrong_place_is_refused(files):
    d, lazy = files
    for call, match in [
        (lambda: hr.fit(F, lazy.y.to_dask_array()), "not a Series or an array"),
        (lambda: hr.fit(F, lazy.y), "not a Series or an array"),
        (lambda: hr.fit(F, d, weights=lazy.w), "but data is not"),
        (lambda: hr.fit(F, lazy, weights=lazy.w.repartition(npartitions=2)), "partitioned unlike"),
        (lambda: hr.fit(F, d).predict_interval(lazy), "Dask collection, which is not supported"),
    ]:
        with refused(match):
            call()


def test_a_file_that_loses_rows_after_the_fit(tmp_path):
    d = sample(400)
    parts = [d[:200], d[200:]]
    paths = [tmp_path / "first.csv", tmp_path / "second.csv"]
    for part, path in zip(parts, paths, strict=True):
        part.to_csv(path, index=False)

    m = hr.fit(F, dd.from_map(pd.read_csv, paths))
    d[200:390].to_csv(paths[1], index=False)
    with refused("400 usable rows became 390"):
        m.cov_params("HC1")


def test_a_subset_beside_an_empty_partition(d):
    same(hr.fit(F, split(d, [0, 200]), subset="x > 9"), hr.fit(F, d, subset="x > 9"))
