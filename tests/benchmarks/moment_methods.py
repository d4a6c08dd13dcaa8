"""How the time of the moment methods grows with the data."""

import numpy as np
import pandas as pd
from measuring import heading, row, timed
from scale import FORMULAS, simulate

import bvc


def nested(levels):
    """That many inner levels of about four rows, ten to a parent."""
    rng = np.random.default_rng(0)
    inner = rng.integers(levels, size=4 * levels)
    y = rng.normal(size=levels)[inner] + rng.normal(size=levels)[inner // 10] + rng.normal(size=len(inner))
    return pd.DataFrame({"a": inner // 10, "b": inner, "y": y})


def moments():
    """Wall seconds from DataFrame to the estimates. The methods of one size share the declaration's time."""
    methods, seconds = ("henderson1", "symmetric_products", "symmetric_differences"), []
    for rows in (1_000_000, 10_000_000):
        data = simulate("crossed", rows)
        declaring, model = timed(lambda data=data: bvc.Model(FORMULAS["crossed"], data))
        seconds.append([declaring + timed(lambda m=model, name=name: m.fit(name))[0] for name in methods])
    heading("Method", "Size", "Seconds", "A tenth of it, seconds", "Ratio")
    for name, tenth, whole in zip(methods, *seconds, strict=True):
        row(name, "10,000,000 crossed rows", whole, tenth, whole / tenth)
    tenth, whole = (
        timed(lambda data=data: bvc.Model("y ~ (1|a/b)", data).anova(), 5)[0]
        for data in map(nested, (10_000, 100_000))
    )
    row("anova", "100,000 nested levels", whole, tenth, whole / tenth)
