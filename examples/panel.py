"""A difference in differences with three treated states of forty, where CR1 is too sure."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import hetreg as hr

rng = np.random.default_rng(1)
FORMULA = "y ~ policy | state + year"


def simulate(effect):
    df = pd.DataFrame({"state": np.repeat(range(40), 10), "year": np.tile(range(2010, 2020), 40)})
    df["policy"] = (df.state < 3) & (df.year >= 2015)
    shocks = lfilter([1], [1, -0.6], rng.normal(size=(40, 10))).ravel()
    return df.assign(y=effect * df.policy + df.state / 10 + (df.year - 2010) / 5 + shocks)


m = hr.fit(FORMULA, data=simulate(effect=1), vcov=hr.Cluster("state"))
print(hr.compare(m, vcov=[hr.Cluster("state"), hr.Cluster("state", "CR2")], below="conf_int"))
print("", hr.wild_test(m, "policy", seed=1), sep="\n")


def p_values(df):
    m = hr.fit(FORMULA, data=df, vcov=hr.Cluster("state"))
    return {
        "CR1": m.pvalues["policy"],
        "CR2": m.with_vcov(hr.Cluster("state", "CR2")).pvalues["policy"],
        "Wild test": hr.wild_test(m, "policy", reps=199, seed=rng).p_value,
    }


rejected = (pd.DataFrame(p_values(simulate(effect=0)) for _ in range(400)) <= 0.05).mean()
print("\nShare of 400 samples with no effect in which p <= 0.05")
print(rejected.round(3).to_string())
