"""A survey of a simulated population, in which rural villages are far likelier to be sampled."""

import numpy as np
import pandas as pd

import hetreg as hr

rng = np.random.default_rng(1)
N_VILLAGES, HOUSEHOLDS_PER_VILLAGE = 4_000, 25
FORMULA = "income ~ training * schooling"

# The population is made up, so its true values are known. Training pays more where there is more
# schooling, and in towns. The model knows of the first, and not of the second.
village = np.repeat(np.arange(N_VILLAGES), HOUSEHOLDS_PER_VILLAGE)
is_rural = (rng.random(N_VILLAGES) < 0.25)[village]
schooling = np.where(is_rural, 6, 11) + rng.normal(0, 2, len(village))
untrained = 10 + 1.5 * schooling + rng.normal(0, 2, N_VILLAGES)[village]
untrained += rng.normal(0, 4, len(village))
trained = untrained + 0.3 * schooling + np.where(is_rural, 0, 2)

population = pd.DataFrame({"village": village, "schooling": schooling})
population["training"] = rng.random(len(village)) < 0.4
population["income"] = np.where(population.training, trained, untrained)
population["chance"] = np.where(is_rural, 0.12, 0.02)


def draw_sample():
    """Each village is taken with its own chance, and all its households are interviewed."""
    return population[rng.random(N_VILLAGES)[village] < population.chance]


sample = draw_sample()
unweighted = hr.fit(FORMULA, data=sample, vcov=hr.Cluster("village"))
weighted = unweighted.update(weights=hr.Sampling("1 / chance"))
print(hr.compare({"Unweighted": unweighted, "Weighted": weighted}), end="\n\n")

# After Sampling weights, margins average the rows by those weights.
print(hr.marginal_contrasts(weighted, "training"), end="\n\n")


def margins(m):
    tables = hr.marginal_means(m, "training"), hr.marginal_contrasts(m, "training")
    return pd.concat(table.tidy() for table in tables)


with_weights, without = margins(weighted), margins(unweighted)
results = pd.DataFrame(
    {
        "Population": [untrained.mean(), trained.mean(), (trained - untrained).mean()],
        "Weighted": with_weights.estimate.to_numpy(),
        "Std. error": with_weights.std_error.to_numpy(),
        "Unweighted": without.estimate.to_numpy(),
    },
    index=["Mean income if none is trained", "Mean income if all are", "Effect of training"],
)
print("The true values in the simulated population, and their estimates")
print(results.round(2).to_string())
print("The errors take the sample's schooling as fixed, which understates those of the means.")
