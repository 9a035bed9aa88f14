"""Residuals of each kind, and each row's influence."""

import numpy as np
from helpers import F, close, warned

import hetreg as hr


def test_leave_one_out_residuals_are_what_they_say(d):
    m = hr.fit(F, d, weights="w")
    for row in (0, 17):
        without = hr.fit(F, d.drop(row), weights="w").predict(d.loc[[row]])
        close(m.residuals("loo")[row], d.loc[row, "y"] - without[row])


def test_cooks_distance_is_the_move_without_the_row(d):
    m = hr.fit(F, d, weights="w")
    move = m.params - hr.fit(F, d.drop(7), weights="w").params
    close(m.augment().cooks_distance[7], move @ np.linalg.solve(m.cov_params(), move) / 3)


def test_augment_keeps_a_column_of_the_same_name(d):
    with warned("weight_data"):
        rows = hr.fit(F, d.assign(weight=d.t).query("t > 3")).augment()
    assert rows.weight_data.equals(d.t[4:]) and (rows.weight == 1).all()
