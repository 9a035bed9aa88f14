"""Eight wild rows in a hundred drag OLS from the true slope of 2. M-estimators resist them."""

import numpy as np
import pandas as pd

import hetreg as hr

rng = np.random.default_rng(1)
df = pd.DataFrame({"x": np.linspace(0, 10, 100)})
df["y"] = 1 + 2 * df.x + rng.normal(size=100)
df.loc[70::4, "y"] -= 25

models = {
    "OLS": hr.fit("y ~ x", df),
    "Huber": hr.fit("y ~ x", df, loss="huber"),
    "Bisquare": hr.fit("y ~ x", df, loss="bisquare"),
}
print(hr.compare(models, vcov="HC3", stats=["nobs"]))

weights = models["Bisquare"].weights
print("\nRows that the bisquare rejects:", *weights.index[weights == 0])
