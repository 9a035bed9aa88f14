"""An event study, from a raw panel to its table and figure: python examples/event_study.py FILE.

Needs the plot extra.
"""

import re
import sys

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import hetreg as hr

rng = np.random.default_rng(1)
N_FIRMS, YEARS = 200, np.arange(2008, 2021)

# The panel is simulated, so the truth is known. Half of the firms get a grant in 2014, which adds
# 0.05 to log sales in that year, and as much again in each of the next three. They are the larger
# firms, each firm's shocks persist, and some reports are missing.
firms = pd.DataFrame({"firm": range(N_FIRMS), "size": rng.normal(size=N_FIRMS)})
firms["grant_year"] = np.where(firms["size"] + rng.normal(size=N_FIRMS) > 0, 2014, np.nan)
truth = pd.Series(0.05 * np.clip(YEARS - 2013, 0, 4), index=YEARS)

raw = firms.merge(pd.DataFrame({"year": YEARS}), how="cross")
shocks = lfilter([1], [1, -0.6], rng.normal(0, 0.1, (N_FIRMS, len(YEARS)))).ravel()
effect = raw.year.map(truth) * raw.grant_year.notna()
raw["sales"] = np.exp(5 + raw["size"] + 0.02 * (raw.year - 2008) + effect + shocks)
raw = raw[["firm", "year", "grant_year", "sales"]].sample(frac=0.95, random_state=1).sort_index()
print(raw.head(3), end="\n\n")

# Each coefficient is the gap between treated and other firms in one year, less that gap in 2013.
panel = raw.assign(treated=raw.grant_year.notna())
m = hr.fit(
    "log(sales) ~ i(year, treated, ref=2013) | firm + year", data=panel, vcov=hr.Cluster("firm")
)

# A trend for each firm needs a second reference. It guards against a steady drift between the
# groups, at the price of wider intervals after the grant.
with_trends = m.update(". ~ i(year, treated, ref=[2008, 2013]) | firm[year] + year")
print(hr.compare({"Two-way effects": m, "Firm trends": with_trends}), end="\n\n")

before = m.wald_test(re.compile(r"year\[(2008|2009|2010|2011|2012)\]"))
print(before, end="\n\n")

ax = hr.plot_event_study(m)
ax.plot(truth.index, truth, color="C1", linewidth=1, label="Truth")
ax.legend(frameon=False, loc="upper left", fontsize="small")

path = sys.argv[1] if len(sys.argv) > 1 else "event_study.png"
ax.figure.savefig(path, dpi=110)
print(path)
