"""Branches of the numerical methods that ordinary data do not take."""

import numpy as np
import pytest
from helpers import close, dummies, movers, refused, warned
from scipy import sparse

import hetreg as hr
from hetreg.linalg.absorb import absorber, direct, reduced, reduced_solver
from hetreg.linalg.absorb.conjugate_gradients import System
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.kalman import kalman_decorrelation
from hetreg.linalg.lstsq import solve_least_squares
from hetreg.linalg.r_factor import r_factor_of
from hetreg.linalg.whitening import Whitening, dense_decorrelation


def test_regressors_that_are_all_zero_are_refused(d):
    with refused("Every regressor is zero"):
        hr.fit("y ~ 0 + nothing", d.assign(nothing=0.0))


def test_dask_weights_are_refused_for_a_table_in_memory(d):
    dask_array = pytest.importorskip("dask.array")
    with refused("is a Dask collection, but data is not"):
        hr.fit("y ~ x", d, weights=dask_array.from_array(d.w.to_numpy()))


def test_factors_add_where_one_has_only_zeros_in_its_first_column():
    z = np.random.default_rng(0).normal(size=(3, 40))
    z[0, 20:] = 0.0
    first, second = (r_factor_of(RowBlocks.of(half, False)) for half in np.hsplit(z, 2))
    r = (first + second).r
    close(r.T @ r, z @ z.T)


def test_the_inverse_from_cholesky_is_that_of_the_factor():
    factor = r_factor_of(RowBlocks.of(np.random.default_rng(0).normal(size=(5, 200)), False))
    close(factor.r_x_inverse, np.linalg.inv(factor.r[:-1, :-1]), atol=1e-15)


def test_whitening_weights_the_rows_and_then_undoes_the_correlation():
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(size=(2, 6)), rng.uniform(1, 3, 6)
    correlation = 0.4 + 0.6 * np.eye(6)
    root = np.linalg.cholesky(correlation / np.sqrt(np.outer(weights, weights)))
    whitening = Whitening(weights, dense_decorrelation(correlation))
    close(whitening.whiten(columns), np.linalg.solve(root, columns.T).T)


# Serial correlation


def test_continuous_time_defaults_to_the_order_of_the_rows(d):
    continuous = hr.fit("y ~ x", d, correlation=hr.AR1(continuous=True))
    whole_steps = hr.fit("y ~ x", d, correlation=hr.AR1())
    close(continuous.correlation_params, whole_steps.correlation_params, 1e-6)
    close(continuous.params, whole_steps.params, 1e-6)


def test_a_moment_estimate_of_rho_needs_rows_one_step_apart(d):
    d["t"] = np.cumsum(2 + d.t % 2)
    with warned("No two rows are one step apart"), refused("needs rows one time step apart"):
        hr.fit("y ~ x", d, correlation=hr.AR1(time="t"), method="twostep")


def test_the_kalman_filter_refuses_a_process_with_no_noise():
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        kalman_decorrelation(np.eye(1), np.eye(1), np.array([0, 1, 2]), None)


# Absorbed effects


def two_factors(weights=None):
    codes = tuple(np.random.default_rng(0).integers([9, 4], size=(80, 2)).T)
    return absorber.Absorber(Effects(codes), weights, None if weights is None else weights**0.5)


def test_the_distance_from_an_unweighted_fit_includes_the_effects():
    x, y, log_weights = np.random.default_rng(1).normal(size=(3, 80))
    solved, fitted = [], []
    for weights in (None, np.exp(log_weights)):
        effects = two_factors(weights)
        columns, absorbed = effects.sweep([x, y])
        solved.append(solve_least_squares(r_factor_of(columns, absorbed=absorbed)))

        design = np.column_stack([x, dummies(*effects.effects.factor_codes)])
        root = np.ones(80) if weights is None else np.sqrt(weights)
        fitted.append(design @ np.linalg.pinv(design * root[:, None], 1e-10) @ (y * root))
    close(solved[0].fitted_distance(solved[1]), np.linalg.norm(fitted[1] - fitted[0]))


def test_sums_between_groups_of_zeros_are_zero():
    between = two_factors().projection_between_groups(np.ones(80), np.zeros(80), np.arange(80) % 5)
    assert not between(np.ones((2, 5))).any()


def test_later_projections_warn_if_the_solver_stops_short(monkeypatch):
    monkeypatch.setattr(reduced_solver, "factorise", lambda matrix: None)
    monkeypatch.setattr(reduced_solver, "_MAX_STEPS", 1)
    x = np.random.default_rng(1).normal(size=80)
    with warned("did not converge"):
        two_factors().residuals(x[None])
    with warned("did not converge"):
        two_factors().projection_between_groups(x, x, np.arange(80) % 5)


def test_running_out_of_sweeps_is_reported(monkeypatch):
    monkeypatch.setattr(absorber, "_MAX_REPEATS", 0)
    with warned("did not converge"):
        assert not hr.fit("y ~ x | worker + firm", movers(0)).converged


def test_a_system_too_costly_to_form_is_iterated_to_the_same_answer(monkeypatch):
    formula, d = "y ~ x + z | worker + firm + year", movers(0)
    expected = hr.fit(formula, d).params
    monkeypatch.setattr(reduced, "MAX_SMALL_SYSTEM", 0)
    monkeypatch.setattr(reduced_solver, "_TRIAL_STEPS_BY_MATRIX", 1)
    monkeypatch.setattr(reduced_solver, "_MAX_FORMING_COST", -1)
    close(hr.fit(formula, d).params, expected)


def test_a_system_multiplies_by_several_tables_in_turn():
    rng = np.random.default_rng(0)
    matrix, t, x = rng.normal(size=(7, 7)), rng.normal(size=(9, 7)), rng.normal(size=(7, 2))
    t[:, 5:] = 0.0
    tables = [sparse.csr_array(t[:, :3]), sparse.csr_array(t[:, 3:5])]
    system = System(matrix, tables, np.ones(7), np.ones(7), np.zeros(0, dtype=int))
    close(system.times(x), (matrix - t.T @ t) @ x)


@pytest.mark.parametrize("size", [0, 20, 120])
def test_a_sparse_matrix_with_no_narrow_band_is_factored_densely(size):
    matrix, right_side = np.eye(size) + 0.1, np.arange(2.0 * size).reshape(size, 2)
    solver = direct.factorise(sparse.csr_matrix(matrix))
    close(matrix @ solver(right_side), right_side, atol=1e-10)


def test_a_large_dense_matrix_is_not_factored(monkeypatch):
    monkeypatch.setattr(direct, "_MAX_DENSE_LEVELS", 3)
    assert direct.factorise(np.eye(4)) is None


@pytest.mark.parametrize("corner", [np.zeros((2, 2)), np.ones((2, 2))])
def test_a_singular_matrix_is_not_factored(corner):
    assert direct.factorise(sparse.block_diag([corner, sparse.eye(50)])) is None
