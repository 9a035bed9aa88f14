import os

import pytest
from helpers import sample

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def d():
    return sample()


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")
