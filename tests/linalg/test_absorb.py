"""The solver for absorbed effects, on graphs that take each of its paths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close, dummies, movers, refused, seeds, warned
from scipy import sparse
from scipy.sparse.linalg import spsolve

import hetreg as hr
from hetreg.linalg.absorb import absorber, projection, rank, reduced_solver
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.absorb.singletons import singletons

ALL = "y ~ x + z | worker + firm + year"


def codes(*columns):
    return tuple(pd.factorize(np.asarray(column))[0] for column in columns)


@pytest.mark.parametrize("seed", seeds(30))
def test_the_rank_is_that_of_the_dummies(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([30, 100, 30_000])  # the last is examined through a sample
    a, b, c = (rng.integers(size, size=n) for size in rng.integers(2, 25, 3))
    rare = np.where(np.arange(n) < 3, b, a // 2)
    candidates = [a, b, c, a + b, a // 3, rare, 50 * (a % 2) + c, 50 * (b % 3) + c, a - 2 * b + c]
    chosen = codes(*(candidates[at] for at in rng.choice(9, rng.integers(1, 6), replace=False)))
    distinct = np.unique(np.column_stack(chosen), axis=0).T
    assert Effects(chosen).rank == np.linalg.matrix_rank(dummies(*distinct))


@pytest.mark.parametrize("seed", seeds(10))
def test_singletons_go_until_none_is_left(seed):
    table = left = pd.DataFrame(np.random.default_rng(seed).integers([60, 40, 9], size=(130, 3)))
    for _ in range(len(table)):
        left = left[np.all([left[name].duplicated(keep=False) for name in table], axis=0)]
    assert list(np.flatnonzero(~singletons(codes(*table.T.values)))) == list(left.index)


def graph(shape, workers=2_500, years=5):
    rng, rows = np.random.default_rng(0), np.arange(workers * years)
    worker, firms = rows // years, 700
    firm = {
        "random": rng.integers(firms, size=len(rows)),
        "ring": rows % (firms + 1),
        "chain": (rows + 2) // 15,
        "islands": worker % 100 * 7 + rng.integers(7, size=len(rows)),
        "movers": np.where(rng.random(len(rows)) < 0.15, rng.permutation(worker), worker) % firms,
    }[shape]
    d = pd.DataFrame({"worker": worker, "firm": firm, "year": rng.integers(years, size=len(rows))})
    x, z, noise = rng.normal(size=(3, len(d)))
    return d.assign(
        x=x + np.sin(firm / 90), z=z, y=x + noise + firm / 99, w=rng.uniform(1, 9, len(d))
    )


def by_sparse_normal_equations(d):
    """Slopes and residuals. A ridge, refined away, stands in for dropping redundant dummies."""
    parts = [
        sparse.csr_matrix(pd.get_dummies(d[e], dtype=float)) for e in ("worker", "firm", "year")
    ]
    x = sparse.hstack([d[["x", "z"]].to_numpy(), *parts], "csc")
    gram = (x.T @ sparse.diags(d.w.to_numpy()) @ x + 1e-8 * sparse.eye(x.shape[1])).tocsc()
    beta = np.zeros(x.shape[1])
    for _ in range(3):
        beta += spsolve(gram, x.T @ (d.w * (d.y - x @ beta)), "MMD_AT_PLUS_A")
    return beta[:2], d.y - x @ beta


@pytest.mark.parametrize("shape", ["random", "ring", "chain", "islands", "movers"])
@pytest.mark.slow
def test_each_graph_is_solved_to_the_accuracy_of_dummies(shape, monkeypatch):
    d = graph(shape)
    beta, resid = by_sparse_normal_equations(d)
    fits = [pickle.loads(pickle.dumps(hr.fit(ALL, d, weights="w")))]
    monkeypatch.setattr(reduced_solver, "factorise", lambda matrix: None)
    fits.append(hr.fit(ALL, d, weights="w"))
    for m in fits:
        close(m.params, beta, 1e-10)
        close(m.resid, resid, atol=1e-8)
        close(m.fittedvalues + m.resid, d.y, atol=1e-10)
    close(m.leverage.sum(), m.nobs - m.df_resid)


def test_a_solver_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(reduced_solver, "factorise", lambda matrix: None)
    monkeypatch.setattr(reduced_solver, "_MAX_STEPS", 3)
    with warned("did not converge.*absorbed effects"):
        m = hr.fit(ALL, graph("chain"))
    assert (
        not m.converged and "NOT converged" in repr(m) and "did not converge" in str(m.coeftest())
    )


def test_leverage_by_stretches_of_levels_is_the_same(monkeypatch):
    whole = hr.fit(ALL, movers(0), weights="w").leverage
    monkeypatch.setattr(projection, "_MAX_PRODUCT_CELLS", 70)
    close(hr.fit(ALL, movers(0), weights="w").leverage, whole, 1e-12)


@pytest.mark.parametrize("max_groups_for_matrix", [0, 1_000])
def test_sums_between_groups_are_those_of_the_dense_projection(max_groups_for_matrix, monkeypatch):
    monkeypatch.setattr(absorber, "_MAX_GROUPS_FOR_MATRIX", max_groups_for_matrix)
    rng = np.random.default_rng(0)
    first, second, groups = codes(*rng.integers([9, 4, 6], size=(80, 3)).T)
    weights = rng.uniform(1, 4, 80)
    left, right = rng.normal(size=(2, 80))
    multipliers = rng.normal(size=(5, 6))

    whitened = dummies(first, second) * np.sqrt(weights)[:, None]
    projector = whitened @ np.linalg.pinv(whitened, 1e-10)
    expected = ((multipliers[:, groups] * right) @ projector * left) @ np.eye(6)[groups]

    effects = absorber.Absorber(Effects((first, second)), weights, np.sqrt(weights))
    close(effects.projection_between_groups(left, right, groups)(multipliers), expected)


@pytest.mark.parametrize(
    "change", ["x = x + 2 ** 36", "y = y + 2 ** 22 * firm", "x = x * 2.0 ** 400"]
)
def test_offsets_and_units_cost_no_digits(change):
    d = movers(1).eval("x = floor(x)")
    fits = (hr.fit(ALL, rows, vcov=hr.Cluster("worker")) for rows in (d, d.eval(change)))
    close(*(m.tvalues for m in fits), 1e-8)


def test_weights_that_span_sixteen_digits_are_exact_and_far_more_are_flagged():
    d = movers(1)
    d["power"] = np.random.default_rng(0).random(len(d))
    m = hr.fit(ALL, d, weights="1e16 ^ power")
    with warned("collinear"):
        formula = "y ~ x + z + factor(worker) + factor(firm) + factor(year)"
        full = hr.fit(formula, d.loc[m.resid.index], weights="1e16 ^ power")
    close([*m.params, *m.bse], [*full.params[1:3], *full.bse[1:3]])
    with warned("did not converge"):
        m = hr.fit(ALL, d, weights="1e100 ^ power")
    assert "leave-one-out" not in str(m.summary())
    with refused("too uneven.*HC3"):
        m.with_vcov("HC3")


def test_past_the_limit_what_needs_leverage_is_refused_by_name(monkeypatch):
    d = movers(3)
    needing = {
        "HC3": lambda m: m.with_vcov("HC3"),
        "CR2": lambda m: m.with_vcov(hr.Cluster("worker", "CR2")),
        "WildBootstrap": lambda m: m.with_vcov("wild"),
        "1 - h": lambda m: m.augment(),
        "reml": lambda m: hr.fit(ALL, d, variance="~ x", method="reml"),
    }
    working = [
        lambda m: m.with_vcov("HC1").bse,
        lambda m: m.with_vcov(hr.Cluster("worker")).bse,
        lambda m: m.with_vcov(hr.HAC(2, time="t")).bse,
        lambda m: m.with_vcov(hr.PairsBootstrap(5, 1, "worker")).bse,
        lambda m: hr.wild_test(m, "z", "worker", 99, 1).conf_int,
        lambda m: m.fixed_effects["firm"],
    ]
    expected = [call(hr.fit(ALL, d)) for call in working]
    monkeypatch.setattr(projection, "MAX_REDUCED_LEVELS", 10)
    m = hr.fit(ALL, d)
    for name, call in needing.items():
        with refused(f"17; the limit is 10.*{name}"):
            call(m)
    for call, values in zip(working, expected, strict=True):
        close(call(m), values)
    assert "leave-one-out" not in str(m.summary()) and m.glance().rsquared_loo.isna().all()


def test_effects_nested_in_the_clusters_need_no_reduced_system(monkeypatch):
    formula, vcov, d = "y ~ x | worker + firm", hr.Cluster("region", "CR2"), movers(3)
    expected = hr.fit(formula, d, vcov=vcov).tidy().iloc[:, 1:]
    monkeypatch.setattr(projection, "MAX_REDUCED_LEVELS", 1)
    close(hr.fit(formula, d, vcov=vcov).tidy().iloc[:, 1:], expected)


def test_a_rank_that_is_only_a_bound_is_labelled(monkeypatch):
    formula, d = "y ~ x + z | worker + year + age", movers(0)
    exact = hr.fit(formula, d)
    monkeypatch.setattr(rank, "MAX_REDUCED_LEVELS", 2)
    m = hr.fit(formula, d)
    close(m.params, exact.params)
    assert m.df_resid == exact.df_resid - 1 and "upper bound" in m.cautions[0]
    assert f"residual df at least {m.df_resid}" in str(m.coeftest())
