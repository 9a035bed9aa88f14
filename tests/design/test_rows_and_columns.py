"""Which rows a design keeps, and which columns it makes or refuses."""

import dask.dataframe as dd
import numpy as np
from helpers import close, refused, same
from scipy import stats

import hetreg as hr


def test_a_subset_with_no_answer_drops_the_row(d):
    def is_large(values):
        return (values > 20).astype("boolean").mask(values == 30)

    d.loc[:2, "x"] = 30
    m = hr.fit("y ~ z", d, subset="is_large(x)")
    same(m, hr.fit("y ~ z", d.query("x > 20 and x != 30")))
    assert m.glance().n_dropped.item() == (d.x == 30).sum()


def test_a_subset_that_is_missing_on_every_row(d):
    with refused("160 have missing values in 'z'"):
        hr.fit("y ~ x", d.assign(z=np.nan), subset="z > 0")


def test_two_columns_cannot_share_a_name(d):
    with refused("Two terms are both named 'Intercept'"):
        hr.fit("y ~ Intercept", d.assign(Intercept=d.x))


def test_too_few_rows_come_with_the_likely_cause(d):
    with refused("1 column.*Use fewer terms"):
        hr.fit("y ~ 1", d.head(1))
    with refused("160 levels. It holds numbers as text"):
        hr.fit("y ~ z", d.assign(z=d.z.round(8).astype(str)))


def test_an_interaction_owns_the_lower_term_that_it_makes_up_for(d):
    d["h"] = np.where(d.t % 2, "u", "v")
    row = hr.term_tests(hr.fit("y ~ g:h", d)).tidy().iloc[-1]
    one_way = stats.f_oneway(*[cell.y for _, cell in d.groupby(["g", "h"])])
    close([row["df"], row["statistic"]], [5, one_way.statistic])


def test_a_variable_must_be_of_one_type_in_every_partition(d):
    def early_as_text(times):
        return times.map(lambda t: "ab"[int(t) % 2] if t < 80 else t)

    with refused("one type in some partitions and another in others"):
        hr.fit("y ~ early_as_text(t)", dd.from_pandas(d, npartitions=2))
