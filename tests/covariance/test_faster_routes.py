"""Each faster way to compute something gives what the plain way gives."""

import numpy as np
import pytest
from helpers import F, close, sample

import hetreg as hr
from hetreg.covariance import satterthwaite
from hetreg.covariance.cluster_sums import cr0_meat
from hetreg.covariance.ewc import cosine_sums_by_rows, cosine_sums_by_transform
from hetreg.covariance.hc import hc_root_omega, hc_sums, hc_sums_without_leverage
from hetreg.covariance.kernel_sums import sum_by_convolution, sum_by_pairs, sum_by_windows
from hetreg.covariance.meat import cluster_meat, hc_meat
from hetreg.covariance.row_sums import meat_of_block
from hetreg.fit_parts import unpack_fit
from hetreg.linalg.groups import factorize

N_ROWS = 20_000  # more than one block


@pytest.fixture(scope="module", params=[True, False], ids=["well conditioned", "nearly collinear"])
def rows(request):
    data = sample(N_ROWS)
    if not request.param:
        data["z"] = data.x + data.z / 100

    solution, _ = unpack_fit(hr.fit(F, data, weights="w"))
    assert solution.ls.is_well_conditioned == request.param
    return solution.in_memory


@pytest.fixture(scope="module")
def series():
    """Scores, and their times, which start at 0 and have gaps."""
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.choice([1, 1, 1, 2, 7], size=500))
    return rng.normal(size=(3, 500)), times - times[0]


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5"])
def test_hc_by_blocks_is_the_plain_meat(rows, kind):
    h = rows.leverage
    root_omega = hc_root_omega(kind, h, rows.ls.n, rows.ls.rank, h.max())
    expected = hc_meat(rows.q_matrix(), rows.whitened_resid, root_omega)

    close(hc_sums(rows, kind, h.max()).meat, expected)


@pytest.mark.parametrize("kind", ["HC0", "HC1"])
def test_hc_without_leverage_is_the_same(rows, kind):
    close(hc_sums_without_leverage(rows, kind).meat, hc_sums(rows, kind, 1.0).meat)


@pytest.mark.parametrize("n_labels", [50, 2 * N_ROWS], ids=["large clusters", "tiny clusters"])
def test_clusters_by_blocks_are_the_plain_meat(rows, n_labels):
    codes, _ = factorize(np.random.default_rng(0).integers(n_labels, size=N_ROWS))

    close(cr0_meat(rows, codes), cluster_meat(rows.q_matrix(), rows.whitened_resid, codes))


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "quadratic-spectral"])
def test_a_convolution_is_the_sum_over_pairs(series, kernel):
    close(
        sum_by_convolution(*series, kernel, bandwidth=12.5, reach=40),
        sum_by_pairs(*series, kernel, bandwidth=12.5, reach=40),
    )


@pytest.mark.parametrize("width", [3, 8, 21])
def test_windows_are_the_sum_over_pairs(series, width):
    close(sum_by_windows(*series, width), sum_by_pairs(*series, "bartlett", width, width - 1))


def test_the_cosine_transform_is_the_sum_over_rows(series):
    close(cosine_sums_by_transform(*series, nu=30), cosine_sums_by_rows(*series, nu=30))


@pytest.mark.parametrize("k", [2, 3, 4])
def test_a_block_gives_the_plain_meat_with_or_without_its_last_row(k):
    block = np.random.default_rng(0).normal(size=(k + 1, 50))
    expected = hc_meat(block[:-1], block[-1], 2.0)

    close(meat_of_block(block, block[-1], 2.0), expected)


@pytest.mark.parametrize("n_contrasts", [1, 3])
def test_satterthwaites_running_total_is_the_sum_over_pairs(n_contrasts):
    rng = np.random.default_rng(0)
    p = rng.normal(size=(30, n_contrasts, n_contrasts))
    t = rng.normal(size=(30, n_contrasts, 4))
    batches = [satterthwaite._ClusterTerms(p, t, np.arange(30) % 7 == 0, counts=None)]

    close(
        satterthwaite._total_variance_by_running_total(batches, n_contrasts, 4),
        satterthwaite._total_variance_by_pairs(batches),
    )
