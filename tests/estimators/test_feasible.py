"""The moment estimate of a variance model."""

import pytest
from helpers import close, same, textbook

import hetreg as hr


@pytest.mark.parametrize("lone_row", [0, 159])
def test_a_partition_whose_rows_all_fit_themselves_adds_nothing_to_the_variances(d, lone_row):
    dd = pytest.importorskip("dask.dataframe")
    d["lone"] = (d.t == lone_row).astype(float)
    lazy = dd.from_pandas(d, npartitions=1).repartition(divisions=[0, 1, 159, 159])

    m = hr.fit("y ~ x + lone", lazy, variance=hr.GroupVariance("g"))
    others = d[d.lone == 0]
    _, resid, _, _ = textbook(others.assign(one=1.0)[["one", "x"]].to_numpy(), others.y.to_numpy())
    close(m.variance_params, others.assign(e=resid).groupby("g").e.var())
    same(m, hr.fit("y ~ x + lone", d, variance=hr.GroupVariance("g")))
