"""What `fit` refuses, and what holds for any Fit."""

import io
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, F, close, refused, same, sample, warned

import hetreg as hr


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


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ x | firm"])
def test_a_fit_can_be_pickled_while_it_is_being_used(d, formula):
    """Part of the way through the pickling, the fit is used, as by another thread."""
    uses = [
        lambda: m.rsquared_loo,
        lambda: m.cautions,
        lambda: m.pvalues,
        lambda: m.fixed_effects,
        lambda: m.leverage,
        lambda: m.resid,
        lambda: str(m.summary(vcov="HC3")),
        lambda: m.tidy(hr.Cluster("t // 4")),
        lambda: m.tidy(hr.HAC(time="t")),
    ]

    class Interrupted(pickle.Pickler):
        def __init__(self, file, at_step):
            super().__init__(file)
            self.steps_left = at_step

        def reducer_override(self, value):
            if type(value).__module__.startswith("hetreg."):
                self.steps_left -= 1
                if self.steps_left == 0:
                    for use in uses:
                        use()
            return NotImplemented

    for at_step in count(1, 3):
        m, file = hr.fit(formula, d, weights="w"), io.BytesIO()
        pickler = Interrupted(file, at_step)
        pickler.dump(m)
        same(pickle.loads(file.getvalue()), m)
        if pickler.steps_left > 0:
            break
    assert at_step > 10


def test_import_loads_no_extra():
    code = "import sys, hetreg; print(*{'matplotlib', 'dask', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b""
