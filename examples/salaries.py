"""Professors' salaries spread out with experience. Find that, and compare the remedies."""

from pathlib import Path

import pandas as pd

import hetreg as hr

df = pd.read_csv(Path(__file__).parent / "data" / "salaries.csv")
formula = "salary ~ yrs_since_phd + yrs_service"

ols = hr.fit(formula, data=df)
print(ols.summary(), end="\n\n")

# Both tests describe the same thing: the variance moves with the regressors.
print(hr.breusch_pagan(ols), hr.white_test(ols), sep="\n\n", end="\n\n")

# One remedy keeps the estimates and corrects their standard errors.
print(ols.coeftest(vcov="HC0"), end="\n\n")
joint = ols.wald_test("yrs_since_phd = 1500, yrs_service = -500", test="chi2", vcov="HC0")
print(joint, end="\n\n")

# The other reweights. HC3 on top protects against the weights being wrong.
wls = hr.fit(formula, data=df, weights=1 / df.yrs_since_phd)
print(hr.compare(wls, vcov=["classical", "HC3"]), end="\n\n")

dollars = {"OLS": ols.params, "HC0 std. error": ols.with_vcov("HC0").bse, "WLS": wls.params}
print(pd.DataFrame(dollars).T.round().astype(int))
