"""OLS + HC3 on Parquet files larger than the memory of a local cluster."""

import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import psutil
from distributed import Client, LocalCluster
from workloads import WORKLOADS, make_data

import hetreg as hr

WORKERS, LIMIT, PARTITION_ROWS = 2, 600e6, 250_000


def write(folder, partitions):
    for seed in range(partitions):
        make_data(PARTITION_ROWS, 10, (), seed).to_parquet(
            folder / f"{seed:04}.parquet", use_dictionary=False
        )
    return sum(path.stat().st_size for path in folder.iterdir())


def count_read(partition, log):
    with open(log, "a") as file:
        file.write(".")
    return partition


class PeakMemory(threading.Thread):
    """Samples the resident memory of each process."""

    def __init__(self, pids):
        super().__init__(daemon=True)
        self.processes, self.done = [*map(psutil.Process, pids)], threading.Event()
        self.peaks = np.zeros(len(self.processes))
        self.start()

    def run(self):
        while not self.done.wait(0.02):
            self.peaks = np.maximum(self.peaks, [p.memory_info().rss for p in self.processes])


def measure(client, folder, partitions):
    size, log = write(folder, partitions), folder.parent / f"reads{partitions}"
    data = dd.read_parquet(sorted(map(str, folder.iterdir())))
    counted = data.map_partitions(count_read, log, meta=data.dtypes.to_dict())
    formula = WORKLOADS[1].formula
    np.testing.assert_allclose(  # also the warm-up
        *(
            hr.fit(formula, rows, vcov="HC3").bse
            for rows in (data.partitions[:2], data.partitions[:2].compute())
        ),
        rtol=1e-8,
    )
    memory = PeakMemory(client.run(lambda: psutil.Process().pid).values())
    start = time.perf_counter()
    m = hr.fit(formula, counted, vcov="HC3")
    m.summary()
    seconds = time.perf_counter() - start
    memory.done.set()
    assert (abs(m.params - 1) < 5 * m.bse).all()
    return [
        f"{m.nobs:,}",
        f"{size / 1e9:.2f} GB",
        f"{size / (WORKERS * LIMIT):.1f}×",
        f"{log.stat().st_size / data.npartitions:g}",
        f"{seconds:.1f} s",
        f"{m.nobs / seconds / 1e6:.1f} million",
        f"{memory.peaks.max() / 1e6:.0f} MB",
    ]


def measure_sizes():
    cluster = LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=LIMIT,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    rows = []
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as scratch:
        for partitions in (12, 120):
            (folder := Path(scratch, str(partitions))).mkdir()
            rows.append(measure(client, folder, partitions))
    return (
        rows,
        "Rows",
        "Parquet",
        "Over the memory limit",
        "Passes",
        "Time",
        "Rows a second",
        "Peak of a worker",
    )
