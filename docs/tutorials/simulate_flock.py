"""Make the simulated flock of the tutorial on the animal model: python docs/tutorials/simulate_flock.py"""

from pathlib import Path

import numpy as np
import pandas as pd

GENETIC, MATERNAL, RESIDUAL = 4.8, 2.4, 8.8  # variances in kg², so the heritability is 0.3
RAMS, EWES, LAMBS_OF_A_EWE, YEARS = 12, 100, 3, (2021, 2022, 2023)


def flock(rng: np.random.Generator) -> pd.DataFrame:
    """Each year's parents are drawn at random from the year before. The founders have no records."""
    founders = pd.DataFrame({"animal": range(1, RAMS + EWES + 1), "sex": ["M"] * RAMS + ["F"] * EWES})
    generations = [founders.assign(value=rng.normal(0, GENETIC**0.5, len(founders)))]
    for year in YEARS:
        parents = generations[-1]
        rams = parents[parents["sex"] == "M"].sample(RAMS, random_state=rng)
        ewes = parents[parents["sex"] == "F"].sample(EWES, random_state=rng)
        ewe = np.repeat(range(EWES), LAMBS_OF_A_EWE)
        sires, dams = (table.reset_index(drop=True) for table in (rams.iloc[ewe % RAMS], ewes.iloc[ewe]))
        lambs = pd.DataFrame({"animal": parents["animal"].max() + 1 + np.arange(len(ewe))})
        lambs["sire"], lambs["dam"], lambs["year"] = sires["animal"], dams["animal"], year
        lambs["sex"] = rng.choice(["F", "M"], len(ewe))
        # The few inbred parents would lessen this variance a little, which is ignored.
        lambs["value"] = (sires["value"] + dams["value"]) / 2 + rng.normal(0, (GENETIC / 2) ** 0.5, len(ewe))
        noise = rng.normal(0, MATERNAL**0.5, EWES)[ewe] + rng.normal(0, RESIDUAL**0.5, len(ewe))
        lambs["weight"] = (30 + 2 * (lambs["sex"] == "M") + rng.normal() + lambs["value"] + noise).round(1)
        generations.append(lambs)
    return pd.concat(generations[1:])


if __name__ == "__main__":
    folder, lambs = Path(__file__).parent / "data", flock(np.random.default_rng(1))
    lambs[["animal", "sire", "dam"]].to_csv(folder / "flock_pedigree.csv", index=False)
    lambs[["animal", "dam", "year", "sex", "weight"]].to_csv(folder / "flock_weights.csv", index=False)
