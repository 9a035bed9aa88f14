"""A meta-regression: does the BCG vaccine protect better far from the equator?

The counts are those of the 13 trials in Colditz et al. (1994), "Efficacy of BCG vaccine in the
prevention of tuberculosis", JAMA 271, 698-702.
"""

import numpy as np
import pandas as pd

import hetreg as hr

trials = pd.DataFrame(
    [
        ("Aronson 1948", 44, 4, 123, 11, 139),
        ("Ferguson and Simes 1949", 55, 6, 306, 29, 303),
        ("Rosenthal et al. 1960", 42, 3, 231, 11, 220),
        ("Hart and Sutherland 1977", 52, 62, 13598, 248, 12867),
        ("Frimodt-Moller et al. 1973", 13, 33, 5069, 47, 5808),
        ("Stein and Aronson 1953", 44, 180, 1541, 372, 1451),
        ("Vandiviere et al. 1973", 19, 8, 2545, 10, 629),
        ("TPT Madras 1980", 13, 505, 88391, 499, 88391),
        ("Coetzee and Berjak 1968", 27, 29, 7499, 45, 7277),
        ("Rosenthal et al. 1961", 42, 17, 1716, 65, 1665),
        ("Comstock et al. 1974", 18, 186, 50634, 141, 27338),
        ("Comstock and Webster 1969", 33, 5, 2498, 3, 2341),
        ("Comstock et al. 1976", 33, 27, 16913, 29, 17854),
    ],
    columns=["trial", "latitude", "vaccinated_ill", "vaccinated", "controls_ill", "controls"],
).set_index("trial")

# Each trial's log risk ratio, and its sampling variance, which is taken as known.
trials["effect"] = trials.eval("log((vaccinated_ill / vaccinated) / (controls_ill / controls))")
trials["v"] = trials.eval("1 / vaccinated_ill - 1 / vaccinated + 1 / controls_ill - 1 / controls")

# One effect for all the trials does not fit: they differ by far more than their variances allow.
common = hr.fit("effect ~ 1", trials, weights="1/v", scale=1)
print(hr.heterogeneity_test(common), end="\n\n")

# So each trial has an effect of its own, with the variance tau2. Latitude explains most of that.
pooled = hr.fit("effect ~ 1", trials, variance=hr.AdditiveVariance("v"), vcov="knapp-hartung")
by_latitude = pooled.update("~ latitude")
print(pooled.summary(), by_latitude.summary(), sep="\n\n", end="\n\n")

# A new row with v = 0 has no sampling error, so its interval is for the true effect in a new place.
places = pd.DataFrame({"latitude": [15, 35, 55], "v": 0.0}).set_index("latitude", drop=False)
log_ratios = by_latitude.predict_interval(places, kind="prediction")
risk_ratios = np.exp(log_ratios[["fit", "lower", "upper"]])
print("The risk ratio in a new place", risk_ratios.round(2).to_string(), sep="\n")
