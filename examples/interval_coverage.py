"""When the error sd is x², classical 95% intervals for the slope cover about 89% of the time."""

import numpy as np

import hetreg as hr

rng = np.random.default_rng(1)
x = rng.uniform(1, 10, 200)
m = hr.fit("y ~ x", data={"x": x, "y": 1 + 2 * x + x**2 * rng.normal(size=200)})

# Leave sd out on real data, and the study takes the pattern from the fit's residuals.
study = hr.coverage_study(m, ["classical", "HC0", "HC2", "HC3"], sd="x^2", reps=10_000, seed=1)
print(study)
