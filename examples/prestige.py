"""One model by OLS, by WLS with guessed weights, and by FGLS with estimated ones."""

from pathlib import Path

import pandas as pd

import hetreg as hr

df = pd.read_csv(Path(__file__).parent / "data" / "prestige.csv")
formula = "prestige ~ education + income + women"

ols = hr.fit(formula, data=df, vcov="HC3")
print(ols.summary(), end="\n\n")

# The guess that variance grows with income moves the estimates a long way. Estimating that
# relation finds almost none, and FGLS stays near OLS.
wls = hr.fit(formula, data=df, weights="1/income")
fgls = hr.fit(formula, data=df, variance="~ income")
print(hr.compare({"OLS": ols, "WLS": wls, "FGLS": fgls}, vcov="HC3", digits=3))
