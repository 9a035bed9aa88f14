"""Time each plot of a million rows: python tests/benchmarks/plot_times.py. It prints Markdown."""

import io
import time
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import hetreg as hr

N_ROWS = 1_000_000
FORMATS = ("png", "pdf", "svg")
PLOTS = {
    "plot_fit": partial(hr.plot_fit, x="x"),
    "plot_residuals": hr.plot_residuals,
    "plot_qq": hr.plot_qq,
    "plot_variance": hr.plot_variance,
    "plot_influence": hr.plot_influence,
    "plot_residual_kinds": hr.plot_residual_kinds,
    "plot_diagnostics": hr.plot_diagnostics,
    "plot_acf": hr.plot_acf,
}


def large_fit():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(1, 10, N_ROWS), "z": rng.normal(size=N_ROWS)})
    d["g"] = rng.choice(list("abcde"), N_ROWS)
    d["y"] = d.x + d.z + np.sqrt(d.x) * rng.standard_t(6, N_ROWS)
    return hr.fit("y ~ x + z + g", d)


def measured_cells(plot, m):
    """The processor time to draw, and then the time and the size of each kind of file."""
    start = time.process_time()
    figure = np.ravel(plot(m))[0].figure
    cells = [f"{time.process_time() - start:.1f} s"]

    for file_format in FORMATS:
        file = io.BytesIO()
        start = time.process_time()
        figure.savefig(file, format=file_format)
        cells.append(f"{time.process_time() - start:.1f} s, {file.tell() / 1000:.0f} kB")

    plt.close(figure)
    return cells


if __name__ == "__main__":
    m = large_fit()
    print("| Plot | Draw | Save as PNG | PDF | SVG |\n|---|---|---|---|---|")
    for name, plot in PLOTS.items():
        print(f"| `{name}` | {' | '.join(measured_cells(plot, m))} |")
