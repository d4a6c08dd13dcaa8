"""Simulated data of the shapes on which users would wait."""

import numpy as np
import pandas as pd

MANY_YEARS = (
    "y ~ 1 + (1|gen) + (1|year) + (1|loc) + (1|year:loc) + (1|year:loc:block) + (1|gen:year) + (1|gen:loc) "
    "+ (1|gen:year:loc)"
)
AUGMENTED = "y ~ loc + (1|gen) + (1|gen:loc) + (1|loc:block)"
AUGMENTED_FIXED = "y ~ loc + gen + (1|gen:loc) + (1|loc:block)"
CROSSED = "y ~ (1|a) + (1|b)"


def with_response(data, variances, rng):
    y = rng.normal(0, np.sqrt(variances.pop("residual")), len(data))
    for term, variance in variances.items():
        codes = data.groupby(term.split(":")).ngroup().to_numpy()
        y += rng.normal(0, np.sqrt(variance), codes.max() + 1)[codes]
    return data.assign(y=y)


def many_years():
    """The shape of George and Lundy's (2019) wheat trials: 211 genotypes, 14 years, 9 sites, 14,000 plots."""
    rng, rows = np.random.default_rng(0), []
    sites = [rng.choice(9, 8 - (year % 3 > 0), replace=False) for year in range(14)]
    for gen in range(211):
        first = rng.integers(14)
        for year in range(first, min(first + rng.geometric(0.37), 14)):
            rows += [
                (gen, year, loc, block) for loc in sites[year] for block in range(4) if rng.random() < 0.98
            ]
    variances = {"gen": 53, "year": 30, "loc": 148, "year:loc": 135, "year:loc:block": 7, "gen:year": 10}
    variances |= {"gen:loc": 12, "gen:year:loc": 35, "residual": 41}
    return with_response(pd.DataFrame(rows, columns=["gen", "year", "loc", "block"]), variances, rng)


def augmented():
    """The shape of Belamkar et al.'s (2018) trial: 270 entries and 3 checks, in 90 blocks at 8 sites."""
    rng, rows = np.random.default_rng(0), []
    for replicate, loc in enumerate([0, *range(8)]):
        for block, entries in enumerate(rng.permutation(270).reshape(10, 27)):
            rows += [(f"G{gen}", f"L{loc}", 10 * replicate + block) for gen in (*entries, 270, 271, 272)]
    variances = {"gen": 46, "loc": 400, "gen:loc": 41, "loc:block": 13, "residual": 38}
    return with_response(pd.DataFrame(rows, columns=["gen", "loc", "block"]), variances, rng)


def disconnected():
    """3,000 rows in 100 crossings of 8 by 3 levels."""
    rng, which = np.random.default_rng(0), np.repeat(np.arange(100), 30)
    data = pd.DataFrame(
        {"a": 8 * which + rng.integers(8, size=3000), "b": 3 * which + rng.integers(3, size=3000)}
    )
    return with_response(data, {"a": 9, "b": 9, "residual": 1}, rng)


def crossed_at_random():
    """10,000 rows, and two terms of 1,000 levels."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(1000, size=(10_000, 2)), columns=["a", "b"])
    return with_response(data, {"a": 0.5, "b": 0.25, "residual": 1}, rng)


def large_factor():
    """12,000 rows, a fixed factor of 3,000 levels, and 30 random blocks."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"f": [f"F{row % 3000}" for row in range(12_000)], "a": rng.integers(30, size=12_000)}
    )
    return with_response(data, {"f": 9, "a": 1, "residual": 1}, rng)
