"""Writes trial.csv: 120 patients in three arms, with a score at four visits, and dropout."""

from pathlib import Path

import numpy as np
import pandas as pd

WEEKS = np.array([2, 4, 8, 12])
# The true difference from placebo at week 12. It grows in proportion to the week.
FINAL_EFFECTS = {"placebo": 0.0, "low dose": -2.0, "high dose": -4.0}
N_PATIENTS = 120

rng = np.random.default_rng(3)
arm = np.resize(list(FINAL_EFFECTS), N_PATIENTS)
baseline = rng.normal(26, 4, N_PATIENTS)

# Each patient has a level and a rate of their own, so late visits vary most and are most alike.
level, rate = rng.normal(0, [2, 0.3], (N_PATIENTS, 2)).T
errors = level[:, None] + rate[:, None] * WEEKS + rng.normal(0, 1.8, (N_PATIENTS, len(WEEKS)))
effects = np.array([FINAL_EFFECTS[name] for name in arm])[:, None] * WEEKS / 12
score = 8 + 0.65 * baseline[:, None] - 0.25 * WEEKS + effects + errors

# Patients with a high score are the likeliest to leave before the next visit.
leaves = rng.random(score.shape) < 0.5 / (1 + np.exp((28 - score) / 2))
score[:, 1:][leaves[:, :-1].cumsum(axis=1) > 0] = np.nan

trial = pd.DataFrame(
    {
        "patient": np.repeat(np.arange(1, N_PATIENTS + 1), len(WEEKS)),
        "arm": np.repeat(arm, len(WEEKS)),
        "baseline": np.repeat(baseline, len(WEEKS)).round(1),
        "visit": [f"Week {week}" for week in WEEKS] * N_PATIENTS,
        "score": score.ravel().round(1),
    }
)

if __name__ == "__main__":
    trial.to_csv(Path(__file__).with_name("trial.csv"), index=False)
