"""These fail if Dask changes what hetreg/internals/of_dask.py relies on."""

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from dask.multiprocessing import remote_exception

from hetreg.internals.of_dask import message_without_traceback, share_partitions


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def partition(number):
    """Its index starts again from 0, as that of each file does under read_csv."""
    return pd.DataFrame({"x": [3.0 * number + row for row in range(3)], "z": 1.0})


@pytest.fixture
def frame():
    return dd.from_map(partition, range(4), meta=partition(0).iloc[:0])


@pytest.mark.parametrize(
    "derive",
    [
        lambda frame: frame.x,
        lambda frame: 1 / (frame.x + frame.z),
        lambda frame: frame.x - frame.x.mean(),
        lambda frame: frame.x.map_partitions(abs),
    ],
)
def test_a_series_from_the_frame_shares_its_partitions_and_keeps_its_rows(frame, derive):
    series = derive(frame)
    assert not series.known_divisions
    assert share_partitions(series, frame)
    assert list(frame.assign(new=series).compute().new) == list(series.compute())


def test_a_series_from_another_source_does_not(frame):
    other = dd.from_map(partition, range(4, 8), meta=partition(0).iloc[:0])
    assert not share_partitions(other.x, frame)
    assert not share_partitions(frame.x, frame.persist())


def test_a_workers_traceback_is_cut_from_its_message():
    error = remote_exception(ValueError("Remove those rows."), "a line of the traceback")
    assert "a line of the traceback" in str(error)
    assert message_without_traceback(error) == "Remove those rows."
    assert message_without_traceback(ValueError("As it is.")) == "As it is."
