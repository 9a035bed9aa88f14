"""An assay whose noise grows with the signal, read backwards. The standards are simulated.

Without weights, the interval for a low sample is far too wide, and that for a high one too short.
Weights of 1/conc² give each about the same relative precision, as the instrument has.
"""

import numpy as np
import pandas as pd

import hetreg as hr

rng = np.random.default_rng(4)


def measure(conc):
    """The instrument's signal, with a relative standard deviation of 4%."""
    return 0.05 * conc * (1 + 0.04 * rng.normal(size=len(conc)))


standards = pd.DataFrame({"conc": np.repeat([1, 2, 5, 10, 20, 50, 100, 200], 3)})
standards["signal"] = measure(standards["conc"])

# Each sample is measured twice, and its reading is the mean of the two.
true_conc = pd.Series({"low": 3.0, "middle": 30.0, "high": 150.0}).rename_axis("sample")
readings = (measure(true_conc) + measure(true_conc)) / 2
print("Simulated standards. The samples' true concentrations are 3, 30 and 150.")

unweighted = hr.calibrate(hr.fit("signal ~ conc", standards), readings, replicates=2)
print("", unweighted, sep="\n")

m = hr.fit("signal ~ conc", standards, weights="1/conc^2")
weighted = hr.calibrate(m, readings, replicates=2)
print("", weighted, sep="\n")
