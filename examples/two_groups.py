"""Two cases where the weights are known: groups of known precision, and group means."""

import numpy as np
import pandas as pd

import hetreg as hr

rng = np.random.default_rng(1)
sd = np.repeat([10.0, 1.0], 100)


def simulate():
    x = rng.normal(size=200)
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + sd * rng.normal(size=200)})


slopes = pd.DataFrame(
    {"OLS": hr.fit("y ~ x", df).params["x"], "WLS": hr.fit("y ~ x", df, weights=sd**-2).params["x"]}
    for df in (simulate() for _ in range(1000))
)
print(
    "Standard deviation of the slope over 1,000 samples",
    slopes.std().round(2).to_string(),
    sep="\n",
)

# A mean of m rows has variance σ²/m. Weighted by m, the means give the estimates of the rows.
rows = pd.DataFrame({"dose": rng.geometric(0.3, 300)})
rows["y"] = 1 + 2 * rows.dose + rng.normal(size=300)
means = rows.groupby("dose").y.agg(y="mean", m="size").reset_index()
models = {
    "Rows": hr.fit("y ~ dose", rows),
    "Means": hr.fit("y ~ dose", means),
    "Weighted means": hr.fit("y ~ dose", means, weights="m"),
}
print("", hr.compare(models, stats=["nobs"]), sep="\n")
