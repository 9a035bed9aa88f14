"""What is timed: from a formula and a DataFrame to standard errors, by hetreg and by each peer."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from contenders import (
    as_polars,
    cr2_with_df,
    estimatr,
    fereg,
    ours,
    polars_reg,
    pyfixest,
    statsmodels,
    statsmodels_huber,
)
from measure import Contender

import hetreg as hr


@dataclass(frozen=True)
class Workload:
    name: str
    rows: int
    regressors: int
    target: float | None
    """For the ratio to the fastest peer that is not compiled."""
    ours: Callable
    python: dict = field(default_factory=dict)
    r: dict = field(default_factory=dict)
    """R expressions in `f` and `d` that give standard errors."""
    columns: tuple = ()
    compiled_target: float | None = None
    """For the ratio to the fastest of all the peers."""
    errors: Callable | None = None
    """From a Generator and the number of rows: a correlated y, and the columns that lay it out."""
    extra_terms: str = ""
    rtol: float = 1e-6
    calls: int = 15
    r_calls: int = 5
    """After the warm-up. With none, that call is timed: it takes minutes, and needs no warming."""

    @property
    def formula(self):
        return "y ~ " + " + ".join(f"x{j}" for j in range(self.regressors)) + self.extra_terms

    def data(self, seed):
        d = make_data(self.rows, self.regressors, self.columns, seed)
        return (
            d.assign(**self.errors(np.random.default_rng([seed, 1]), self.rows))
            if self.errors
            else d
        )


def make_data(rows, regressors, columns, seed):
    from scipy.signal import lfilter

    rng = np.random.default_rng(seed)
    x = rng.standard_normal((regressors, rows))
    noise = rng.standard_normal(rows)
    errors = lfilter([1], [1, -0.6], noise) if "t" in columns else noise * np.exp(0.3 * x[0])
    makers = {
        "w": lambda: rng.uniform(0.5, 2, rows),
        "firm": lambda: rng.integers(50, size=rows),
        "worker": lambda: rng.integers(rows // 10, size=rows),
        "size": lambda: rng.uniform(1, 100, rows),
        "level": lambda: pd.Categorical.from_codes(
            rng.integers(20, size=rows), [*"abcdefghijklmnopqrst"]
        ),
        "t": lambda: np.arange(rows),
        "ones": lambda: np.ones(rows, dtype=np.int64),
        # They sum to about 1e11.
        "counts": lambda: rng.integers(1, 2e11 // rows, size=rows),
    }
    frame = {"y": 1 + x.sum(axis=0) + errors} | {f"x{j}": column for j, column in enumerate(x)}
    return pd.DataFrame(frame | {name: makers[name]() for name in columns})


def visits(rng, rows):
    subject, visit = np.divmod(np.arange(rows), 6)
    drift = rng.normal(size=(rows // 6, 6)).cumsum(axis=1).ravel()
    return {"y": drift + rng.normal(size=rows), "subject": subject, "visit": visit + 1}


def trial(rng, rows):
    """Ten visits. After each, 4% of the subjects who are left drop out."""
    subject, visit = np.divmod(np.arange(rows), 10)
    y = rng.normal(size=(rows // 10, 10)).cumsum(axis=1).ravel() + rng.normal(size=rows)
    y[visit >= rng.geometric(0.04, rows // 10)[subject]] = np.nan
    return {"y": y, "subject": subject, "visit": visit + 1}


def kenward_roger(formula, d):
    structure = {
        "correlation": hr.Unstructured("visit", "subject"),
        "variance": hr.GroupVariance("visit"),
    }
    m = hr.fit(formula, d, vcov="kenward-roger", **structure)
    str(m.summary())
    return m.tidy()[["std_error", "df"]].to_numpy().ravel()


def firms(rng, rows):
    firm = rng.integers(rows // 100, size=rows)
    return {"y": rng.normal(size=rows)[firm] + rng.normal(size=rows), "firm": firm}


def studies(rng, rows):
    v = rng.uniform(0.01, 1, rows)
    return {"y": rng.normal(size=rows) * np.sqrt(v + 0.1), "v": v}


def field_of(rng, rows):
    from scipy.spatial.distance import cdist

    points = rng.uniform(0, 100, (rows, 2))
    y = np.linalg.cholesky(np.exp(-cdist(points, points) / 5)) @ rng.normal(size=rows)
    return {"y": y, "east": points[:, 0], "north": points[:, 1]}


def bootstrap(name, vcov, r_type):
    r = {"vcovBS": f"se(vcovBS(lm(f, d), R = 999, type = '{r_type}'))"}
    # Two bootstraps of 999 replicates differ by about 3% on each standard error.
    return Workload(name, 10_000, 10, 15, ours(vcov=vcov), r=r, rtol=0.15)


def fgls_pairs(rows, regressors, target):
    ours_by = ours(variance=hr.ExpVariance(), vcov=hr.PairsBootstrap(progress=False))
    r = {"A loop of .lm.fit": "fgls_pairs(f, d, 999)"}
    return Workload("Two-step FGLS, 999 pairs", rows, regressors, target, ours_by, r=r, rtol=0.15)


def hc3(name, rows, regressors, target, compiled_target, **more):
    python = {
        "statsmodels": statsmodels("HC3"),
        "pyfixest": pyfixest("HC3"),
        "fereg": fereg("HC3"),
        "polars_reg": polars_reg(vcov="HC3"),
    }
    given = {"ours": ours(vcov="HC3"), "python": python, "r": estimatr("se_type = 'HC3'")} | more
    return Workload(name, rows, regressors, target, compiled_target=compiled_target, **given)


def cr1(rows, regressors, target):
    python = {
        "statsmodels": statsmodels("cluster", cluster=True),
        "pyfixest": pyfixest({"CRV1": "firm"}),
        "fereg": fereg({"CRV1": "firm"}),
        "polars_reg": polars_reg(cluster="firm"),
    }
    r, mine = estimatr("clusters = firm, se_type = 'stata'"), ours(vcov=hr.Cluster("firm"))
    return Workload("CR1, 50 clusters", rows, regressors, target, mine, python, r, ("firm",), 2)


TALL = hc3("OLS + HC3", 1_000_000, 10, 4, 2.5)
WIDE = hc3("OLS + HC3", 200_000, 100, 3, 3)
SMALL = hc3(
    "OLS + HC3",
    200,
    1,
    1,
    None,
    r=estimatr("se_type = 'HC3'") | {"lm + vcovHC": "se(vcovHC(lm(f, d), 'HC3'))"},
    calls=300,
    r_calls=300,
)
ON_POLARS = Contender(SMALL.ours, as_polars)
WORKLOADS = [
    SMALL,
    TALL,
    Workload(
        "WLS + HC1",
        1_000_000,
        10,
        4,
        ours(weights="w", vcov="HC1"),
        {
            "statsmodels": statsmodels("HC1", weights=True),
            "pyfixest": pyfixest("HC1", weights="w"),
            "fereg": fereg("HC1", weights="w"),
            "polars_reg": polars_reg(vcov="HC1", weights="w"),
        },
        estimatr("weights = w, se_type = 'HC1'"),
        ("w",),
        2.5,
    ),
    cr1(1_000_000, 10, 4),
    Workload(
        "Two-way CR1, 50 and 100,000 clusters",
        1_000_000,
        10,
        None,
        ours(vcov=hr.Cluster(["firm", "worker"])),
        {
            "fereg": fereg({"CRV1": "firm+worker"}, ssc={"G_df": "conventional"}),
            "polars_reg": polars_reg(cluster=["firm", "worker"]),
        },
        columns=("firm", "worker"),
        compiled_target=1.5,
    ),
    Workload(
        "HAC, 20 lags",
        1_000_000,
        10,
        None,
        ours(vcov=hr.HAC(20, time="t", adjust=True)),
        {
            "fereg": fereg("NW", time_id="t", lag=20),
            "polars_reg": polars_reg(vcov="NW", time="t", bandwidth=20),
        },
        columns=("t",),
        compiled_target=1.5,
    ),
    WIDE,
    cr1(200_000, 100, None),
    hc3(
        "OLS + HC3, 20-level factor and log()",
        1_000_000,
        10,
        2,
        None,
        # polars-reg has no functions in its formulas.
        python={name: run for name, run in TALL.python.items() if name != "polars_reg"},
        columns=("level", "size"),
        extra_terms=" + level + log(size)",
    ),
    fgls_pairs(400, 2, 2),
    fgls_pairs(10_000, 10, 8),
    bootstrap("Pairs bootstrap, 999", "pairs", "xy"),
    bootstrap("Wild bootstrap, 999", "wild", "wild"),
    Workload(
        "CR2 with df, 50 clusters",
        20_000,
        10,
        30,
        cr2_with_df,
        r={"estimatr": "lm_robust(f, d, clusters = firm, se_type = 'CR2')$std.error"},
        columns=("firm",),
    ),
    Workload(
        "Exponential variance by ML",
        100_000,
        10,
        3,
        ours(variance="~ x0", method="ml"),
        r={
            "nlme": "se(vcov(gls(f, d, weights = varExp(form = ~x0), "
            "method = 'ML', control = by_optim)))"
        },
        rtol=1e-3,
    ),
    Workload(
        "Huber",
        100_000,
        10,
        2,
        ours(loss="huber", tol=1e-8),
        {"statsmodels": statsmodels_huber},
        {"MASS": "coef(summary(rlm(f, d, acc = 1e-8, maxit = 200)))[, 2]"},
        rtol=1e-3,
    ),
    Workload(
        "Estimated AR(1)",
        2_000,
        10,
        50,
        ours(correlation=hr.AR1(time="t")),
        r={"nlme": "se(vcov(gls(f, d, corAR1(form = ~t), control = lean)))"},
        columns=("t",),
        rtol=1e-3,
    ),
]
STRUCTURES = [
    Workload(
        "Unstructured with group variances, 6 visits",
        12_000,
        10,
        50,
        ours(correlation=hr.Unstructured("visit", "subject"), variance=hr.GroupVariance("visit")),
        r={
            "nlme": "se(vcov(gls(f, d, corSymm(form = ~visit | subject), "
            "varIdent(form = ~1 | visit), control = lean)))"
        },
        errors=visits,
        rtol=1e-3,
        r_calls=0,
    ),
    Workload(
        "Spatial, exponential",
        2_000,
        10,
        5,
        ours(correlation=hr.Spatial(["east", "north"])),
        r={"nlme": "se(vcov(gls(f, d, corExp(form = ~east + north), control = lean)))"},
        errors=field_of,
        rtol=1e-3,
        calls=3,
        r_calls=0,
    ),
]
TRIAL = Workload(
    "Unstructured with Kenward-Roger df, 10 visits",
    10_000,
    10,
    8,
    kenward_roger,
    r={"mmrm": "kenward_roger(f, d)"},
    errors=trial,
    rtol=3e-3,
    calls=3,
    r_calls=2,
)
EXCHANGEABLE = Workload(
    "Exchangeable", 1_000_000, 10, 10, ours(correlation=hr.Exchangeable("firm")), errors=firms
)
ADDITIVE = ours(variance=hr.AdditiveVariance("v"))
META_REGRESSION = Workload(
    "AdditiveVariance by REML",
    2_000,
    3,
    50,
    ADDITIVE,
    r={"metafor": "rma(f, v, data = d)$se"},
    errors=studies,
    rtol=1e-3,
    r_calls=0,
)
MANY_STUDIES = [
    Workload("AdditiveVariance by REML", 1_000_000, regressors, 10, ADDITIVE, errors=studies)
    for regressors in (1, 10)
]
COUNTS = Workload(
    "Frequency",
    1_000_000,
    10,
    1.3,
    ours(weights=hr.Frequency("counts")),
    columns=("w", "ones", "counts"),
)


PANELS = {
    "Workers": "worker",
    "Workers and years": "worker + year",
    "And firms, at random": "worker + year + firm",
    "And firms, in a ring": "worker + year + firm",
    "And firms, 15% move once": "worker + year + firm",
    "Workers' trends, and years": "worker[year] + year",
}


def make_panel(design, rows, seed, years=10):
    """Each worker is seen every year, and there is a firm for every 23 workers."""
    rng, workers = np.random.default_rng(seed), rows // years
    worker, year, firms = np.arange(rows) // years, np.arange(rows) % years, workers // 23
    if "ring" in design:
        firm = np.arange(rows) % firms
    elif "move" in design:
        moves = np.where(rng.random(workers) < 0.15, rng.integers(1, years, workers), years)
        firm = rng.integers(firms, size=(workers, 2))[worker, 1 * (year >= moves[worker])]
    else:
        firm = rng.integers(firms, size=rows)
    d = make_data(rows, 10, (), seed).assign(worker=worker, year=year, firm=firm)
    factors = [effect.partition("[")[0] for effect in PANELS[design].split(" + ")]
    effects = sum(rng.normal(size=workers)[d[name]] for name in factors)
    return d.assign(y=d.y + effects, x0=d.x0 + effects / 2)


def make_places(seed):
    """Within 30 km, each has about 50 neighbours."""
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(30, 50, 100_000), rng.uniform(-10, 20, 100_000)
    return make_data(100_000, 10, (), seed).assign(lat=lat, lon=lon)


def make_years(seed):
    unit, year = np.divmod(np.arange(1_000_000), 100)
    return make_data(1_000_000, 10, (), seed).assign(unit=unit, year=year)


# Each has the data, our covariance, fereg's, and how closely they agree. fereg's earth is a little
# larger, and its Newey-West has a factor T/(T − 1).
BY_YEAR = {"time_id": "year", "panel_id": "unit"}
SMOOTHERS = {
    "Conley, uniform, 100,000 places": (
        make_places,
        hr.Conley(30, lat="lat", lon="lon", kernel="uniform"),
        fereg("conley", lat="lat", lon="lon", cutoff=30, distance="spherical"),
        3e-3,
    ),
    "Driscoll–Kraay, 10,000 units × 100 years": (
        make_years,
        hr.DriscollKraay("year"),
        fereg("DK", **BY_YEAR),
        1e-6,
    ),
    "HAC by unit, the same": (
        make_years,
        hr.HAC(time="year", groups="unit"),
        fereg("NW", **BY_YEAR),
        6e-3,
    ),
}
