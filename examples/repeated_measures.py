"""A simulated trial with repeated measures and dropout, from the table to the figure.

    python examples/repeated_measures.py [FILE]

Given a file, it saves the figure of docs/trials.md there, which needs the plot extra.
"""

import sys
from pathlib import Path

import pandas as pd

import hetreg as hr

trial = pd.read_csv(Path(__file__).parent / "data/trial.csv")
trial["visit"] = pd.Categorical(trial["visit"], ["Week 2", "Week 4", "Week 8", "Week 12"])
trial["arm"] = pd.Categorical(trial["arm"], ["placebo", "low dose", "high dose"])
trial["change"] = trial["score"] - trial["baseline"]

m = hr.fit(
    "change ~ baseline * visit + arm * visit",
    data=trial,
    correlation=hr.Unstructured("visit", "patient"),
    variance=hr.GroupVariance("visit"),
    vcov="kenward-roger",
)
means = hr.marginal_means(m, "visit", by="arm", average="balanced")
differences = hr.marginal_contrasts(
    m, "arm", against="placebo", by="visit", average="balanced", adjust="max-t"
)

# The analysis plan's fallback, and a test of whether it would have been enough.
toeplitz = m.update(correlation=hr.Toeplitz("visit", "patient"))
against_toeplitz = hr.lr_test(toeplitz, m)

print(hr.term_tests(m, type=3), means, differences, against_toeplitz, sep="\n\n")
print("\nThe true differences at week 12 are -2 for the low dose and -4 for the high dose.")

if len(sys.argv) > 1:
    hr.plot_margins(differences).figure.savefig(sys.argv[1], dpi=100)
