"""Three tables as a journal would print them, each for Word, LaTeX, Typst and HTML.

python examples/paper_tables.py FOLDER
"""

import sys
from pathlib import Path

import pandas as pd

import hetreg as hr

DATA = Path(__file__).parent / "data"
tables = {}

# Six models of two responses: the pay of professors, in thousands of dollars and in logs.
salaries = pd.read_csv(DATA / "salaries.csv").eval("pay = salary / 1000")
models = [
    hr.fit(f"{response} ~ {terms}", salaries, vcov="HC3")
    for response in ("pay", "log(pay)")
    for terms in (
        "sex",
        "sex + yrs_since_phd | discipline",
        "sex * yrs_since_phd + yrs_service | discipline + rank",
    )
]
tables["economics"] = hr.compare(
    models,
    drop=["Intercept", "yrs_service"],
    rows={"Years of service": [False, False, True] * 2},
    stars=(0.1, 0.05, 0.01),
).styled(
    title="The gap in pay between men and women",
    labels={
        "pay": "Salary ($1,000)",
        "log(pay)": "Log salary",
        "Male": "Male",
        "yrs_since_phd": "Years since PhD",
        "discipline": "Discipline",
        "rank": "Rank",
        "nobs": "Observations",
        "rsquared": "R²",
    },
    notes="HC3 standard errors in parentheses. * p < 0.1, ** p < 0.05, *** p < 0.01.",
    decimals=3,
)

# A trial's means and differences by visit. One dict of labels serves both.
trial = pd.read_csv(DATA / "trial.csv").eval("change = score - baseline")
trial["visit"] = pd.Categorical(trial["visit"], ["Week 2", "Week 4", "Week 8", "Week 12"])
trial["arm"] = pd.Categorical(trial["arm"], ["placebo", "low dose", "high dose"])
mmrm = hr.fit(
    "change ~ baseline * visit + arm * visit",
    trial,
    correlation=hr.Unstructured("visit", "patient"),
    variance=hr.GroupVariance("visit"),
    vcov="kenward-roger",
)
labels = {"placebo": "Placebo", "low dose": "Low dose", "high dose": "High dose"}
labels |= {"visit": "Visit", "arm": "Arm", "contrast": "Comparison", "std_error": "SE"}
labels |= {"conf_low": "Lower", "conf_high": "Upper"}
method = "From a mixed model for repeated measures, with 95% limits on Kenward–Roger df."

tables["trial_means"] = hr.marginal_means(mmrm, "arm", by="visit", average="balanced").styled(
    title="Change from baseline in the symptom score",
    labels=labels | {"estimate": "LS mean"},
    notes=method,
    decimals=2,
)
tables["trial_differences"] = hr.marginal_contrasts(
    mmrm, "arm", against="placebo", by="visit", average="balanced", adjust="max-t"
).styled(
    title="Differences from placebo in the change from baseline",
    labels=labels | {"estimate": "Difference"},
    notes=[method, "Dunnett's adjustment within each visit. * p < 0.05, ** p < 0.01."],
    decimals=2,
)

# A single model with intervals.
prestige = pd.read_csv(DATA / "prestige.csv")
m = hr.fit("prestige ~ education + log2(income) + type", prestige, vcov="HC3")
tables["single_model"] = m.summary().styled(
    title="The prestige of Canadian occupations",
    labels={
        "education": "Education (years)",
        "log2(income)": "Income (per doubling)",
        "type": "Type",
        "prof": "professional",
        "wc": "white collar",
        "term": "",
        "estimate": "Estimate",
        "std_error": "SE",
    },
    notes=[
        f"Least squares on {m.nobs} occupations, with HC3 errors. The reference is blue collar.",
        "* p < 0.05, ** p < 0.01, *** p < 0.001.",
    ],
    decimals=2,
)

for table in tables.values():
    print(table, end="\n\n")

if len(sys.argv) > 1:
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        for suffix in (".docx", ".tex", ".typ", ".html"):
            table.save(folder / f"{name}{suffix}")
