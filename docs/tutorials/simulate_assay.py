"""Make the simulated trials of the tutorial on priors: python docs/tutorials/simulate_assay.py"""

from pathlib import Path

import numpy as np
import pandas as pd

BETWEEN, WITHIN = 0.9, 0.8  # SDs in percent of the labelled content, so the reproducibility SD is 1.2
RESULTS_OF_A_LAB, BIAS_OF_THE_LAST_LAB = 4, 4.5


def trial(rng: np.random.Generator, labs: str, content: float) -> pd.DataFrame:
    """Each laboratory assays the same batch of tablets."""
    means = np.repeat(rng.normal(content, BETWEEN, len(labs)), RESULTS_OF_A_LAB)
    return pd.DataFrame(
        {"lab": np.repeat(list(labs), RESULTS_OF_A_LAB), "content": rng.normal(means, WITHIN)}
    )


if __name__ == "__main__":
    folder, rng = Path(__file__).parent / "data", np.random.default_rng(1)
    last_year, this_year = trial(rng, "JKLMNPQRST", 100.4), trial(rng, "ABCDEFGH", 99.5)
    this_year.loc[this_year["lab"] == "H", "content"] += BIAS_OF_THE_LAST_LAB
    last_year.round(1).to_csv(folder / "assay_last_year.csv", index=False)
    this_year.round(1).to_csv(folder / "assay.csv", index=False)
