"""With variance exp(0.5 + 0.3x), estimating the weights narrows the slope by about a fifth."""

import numpy as np
import pandas as pd

import hetreg as hr

rng = np.random.default_rng(1)


def simulate():
    x = rng.uniform(1, 10, 300)
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + np.exp(0.25 + 0.15 * x) * rng.normal(size=300)})


slopes = pd.DataFrame(
    {
        "OLS": hr.fit("y ~ x", df).params["x"],
        "FGLS": hr.fit("y ~ x", df, variance="~ x").params["x"],
    }
    for df in (simulate() for _ in range(1000))
)
print(
    "Standard deviation of the slope over 1,000 samples",
    slopes.std().round(3).to_string(),
    sep="\n",
)

m = hr.fit("y ~ x", simulate(), variance="~ x")
print("", m.summary(), sep="\n")

# The bootstraps estimate the weights anew in each replicate, and agree with HC3.
errors = hr.compare(m, vcov=["HC3", hr.PairsBootstrap(seed=1), hr.WildBootstrap(seed=1)])
print("", errors, sep="\n")

permutation = hr.permutation_test(m, "x = 2", seed=1)
print("", permutation, sep="\n")
