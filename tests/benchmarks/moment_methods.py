"""How the time of the moment methods grows with the data."""

import numpy as np
import pandas as pd
from measuring import heading, row, timed
from scale import FORMULAS, simulate

import bvc

METHODS = ("henderson1", "symmetric_products", "symmetric_differences")


def nested(levels):
    """That many inner levels of about four rows, ten to a parent."""
    rng = np.random.default_rng(0)
    inner = rng.integers(levels, size=4 * levels)
    y = rng.normal(size=levels)[inner] + rng.normal(size=levels)[inner // 10] + rng.normal(size=len(inner))
    return pd.DataFrame({"a": inner // 10, "b": inner, "y": y})


def crossed_seconds(rows):
    """From DataFrame to each method's estimates. The methods share one declaration, and its time."""
    data = simulate("crossed", rows)
    declaring, model = timed(lambda: bvc.Model(FORMULAS["crossed"], data))
    return [declaring + timed(lambda name=name: model.fit(name))[0] for name in METHODS]


def moments():
    seconds = [np.median([crossed_seconds(1_000_000) for _ in range(3)], axis=0), crossed_seconds(10_000_000)]
    heading("Method", "Size", "Seconds", "A tenth of it, seconds", "Ratio")
    for name, tenth, whole in zip(METHODS, *seconds, strict=True):
        row(name, "10,000,000 crossed rows", whole, tenth, whole / tenth)
    tenth, whole = (
        timed(lambda data=data: bvc.Model("y ~ (1|a/b)", data).anova(), 5)[0]
        for data in map(nested, (10_000, 100_000))
    )
    row("anova", "100,000 nested levels", whole, tenth, whole / tenth)
