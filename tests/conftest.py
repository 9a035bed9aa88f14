import gc
import os

import pytest

# Before numpy loads: on the tests' small matrices, BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

# What these folders test changes with the versions of pandas and formulaic, from case to case.
_EVERY_CASE = {"data", "design", "formula", "internals"}


def pytest_addoption(parser):
    parser.addoption(
        "--first-cases",
        action="store_true",
        help="run one case of each test, but for those that read data and formulas",
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--first-cases"):
        return

    kept = []
    functions_seen = set()
    for item in items:
        if item.path.parent.name in _EVERY_CASE or item.function not in functions_seen:
            kept.append(item)
        functions_seen.add(item.function)
    items[:] = kept


def pytest_collection_finish():
    # The garbage collector would otherwise go through thousands of collected tests again and again.
    gc.freeze()


@pytest.fixture
def d():
    from helpers import sample

    return sample()


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")
