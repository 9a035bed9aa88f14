"""AR(1) errors with ρ = 0.8: GLS gains a little, and the classical OLS error is far too small."""

import numpy as np
import pandas as pd

import hetreg as hr

rng = np.random.default_rng(1)
n, rho = 80, 0.8
lower = np.linalg.cholesky(rho ** np.abs(np.arange(n)[:, None] - np.arange(n)))


def simulate():
    x = np.sort(rng.uniform(0, 10, n))
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + lower @ rng.normal(size=n)})


known = hr.AR1(rho)
slopes = pd.DataFrame(
    {
        "OLS": hr.fit("y ~ x", df).params["x"],
        "GLS": hr.fit("y ~ x", df, correlation=known).params["x"],
    }
    for df in (simulate() for _ in range(1000))
)
print(
    "Standard deviation of the slope over 1,000 samples",
    slopes.std().round(3).to_string(),
    sep="\n",
)

df = simulate()
ols = hr.fit("y ~ x", df)
estimated = hr.fit("y ~ x", df, correlation=hr.AR1())
models = {
    "OLS": ols,
    "OLS, HAC": ols.with_vcov(hr.HAC(prewhite=True)),
    "Known rho": hr.fit("y ~ x", df, correlation=known),
    "Estimated rho": estimated,
}
print("", hr.durbin_watson(ols), "", hr.compare(models, stats=["nobs"]), sep="\n")

# One short series pins ρ down only loosely, and maximum likelihood puts it a little low.
rhos = pd.Series(
    hr.fit("y ~ x", simulate(), correlation=hr.AR1(), method="ml").correlation_params["rho"]
    for _ in range(100)
)
print(f"\nEstimated rho here: {estimated.correlation_params['rho']:.2f}")
print(f"By ML over 100 samples: mean {rhos.mean():.2f}, sd {rhos.std():.2f}")
