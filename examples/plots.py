"""Draw each plot into a folder: python examples/plots.py FOLDER. Needs the plot extra."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import hetreg as hr

df = pd.read_csv(Path(__file__).parent / "data" / "salaries.csv")
formula = "salary ~ yrs_since_phd + yrs_service"
ols = hr.fit(formula, df)
fgls = hr.fit(formula, df, variance=hr.PowerVariance("yrs_since_phd"), method="reml")

rng = np.random.default_rng(1)
field = pd.DataFrame(rng.uniform(0, 30, (400, 2)), columns=["east", "north"])
apart = np.linalg.norm(field.to_numpy()[:, None] - field.to_numpy(), axis=2)
field["crop"] = np.linalg.cholesky(np.exp(-apart / 3) + 0.3 * np.eye(400)) @ rng.normal(size=400)
spatial = hr.fit("crop ~ 1", field, correlation=hr.Spatial(["east", "north"], nugget=True))

curve = hr.fit(
    "salary ~ poly(yrs_since_phd, 2)", df, variance="~ log(yrs_since_phd)", method="reml"
)
series = hr.fit("y ~ x", hr.example_data(), vcov=hr.EWC(time="t"))

panel = hr.example_data().eval("year = 2010 + t // 20").eval("treated = firm < 10")
study = hr.fit("y ~ x + i(year, treated, ref=2014) | firm + year", panel, vcov=hr.Cluster("firm"))
ranks = pd.Categorical(df["rank"], ["AsstProf", "AssocProf", "Prof"])
by_rank = hr.fit("salary ~ rank * discipline", df.assign(rank=ranks), vcov="HC3")

# One dict serves every plot and every table.
labels = {
    "salary": "Salary ($)",
    "yrs_since_phd": "Years since PhD",
    "yrs_service": "Years of service",
    "rank": "Rank",
    "AsstProf": "Assistant",
    "AssocProf": "Associate",
    "Prof": "Full",
    "discipline": "Discipline",
    "A": "Theoretical",
    "B": "Applied",
}

plots = {
    "diagnostics": hr.plot_diagnostics(ols, labels=labels)[0],
    "fit": hr.plot_fit(curve, "yrs_since_phd", band="prediction", labels=labels),
    "qq": hr.plot_qq(fgls),
    "acf": hr.plot_acf(series),
    "residuals": hr.plot_residuals(ols, against="yrs_since_phd", labels=labels),
    "residual_kinds": hr.plot_residual_kinds(fgls)[0],
    "variance": hr.plot_variance(fgls),
    "influence": hr.plot_influence(ols),
    "coefficients": hr.plot_coefficients(
        {"OLS": ols, "FGLS": fgls}, vcov=["classical", "HC3"], labels=labels
    ),
    "margins": hr.plot_margins(hr.marginal_means(by_rank, "rank", by="discipline"), labels=labels),
    "event_study": hr.plot_event_study(study),
    "bootstrap": hr.plot_draws(ols.with_vcov(hr.PairsBootstrap(seed=1)), "yrs_service"),
    "permutation": hr.plot_draws(hr.permutation_test(ols, "yrs_service", seed=1)),
    "variogram": hr.plot_variogram(spatial),
}
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "plots")
folder.mkdir(parents=True, exist_ok=True)
for name, ax in plots.items():
    ax.figure.savefig(folder / f"{name}.png", dpi=110)
    print(folder / f"{name}.png")
