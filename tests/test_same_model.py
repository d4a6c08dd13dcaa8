"""One random model, declared in different ways, has one fit, one set of limits and one posterior."""

import numpy as np
import pandas as pd
import pytest
from dense import assert_mean, effective_size, layout
from numpy.testing import assert_allclose

import bvc

SHAPES = [
    "one_way",
    "nested",
    "crossed",
    "interaction",
    "covariates",
    "fixed_factor",
    "slopes",
    "partly_nested",
]


def declared(way, dense, rng):
    data, levels = dense.data.assign(one=1.0, lab="only"), sorted(set(dense.data["a"]))
    arguments = {
        "unit weights": {"weights": "one"},
        "one residual group": {"residual_by": "lab"},
        "an identity matrix": {"related": {"a": pd.DataFrame(np.eye(len(levels)), levels, levels)}},
        "shuffled rows": {},
    }[way]
    return bvc.Model(dense.formula, data.iloc[rng.permutation(len(data))], **arguments)


@pytest.mark.parametrize("way", ["unit weights", "one residual group", "an identity matrix", "shuffled rows"])
@pytest.mark.parametrize("seed", range(8))
def test_the_way_of_declaring_changes_nothing(seed, way):
    rng = np.random.default_rng(seed)
    dense = layout(SHAPES[seed], 100 + seed)
    plain, other = dense.model(), declared(way, dense, rng)
    names = list(zip(plain.fit().components.index, other.fit().components.index, strict=True))
    for method in ("reml", "ml"):
        fit, same = plain.fit(method), other.fit(method)
        assert same.loglik == pytest.approx(fit.loglik, abs=1e-7)
        assert_allclose(same.components, fit.components, rtol=1e-4, atol=1e-7)
        assert_allclose(same.fixed_effects(), fit.fixed_effects(), rtol=1e-4, atol=1e-7)
    for quantity, pair in [*(("variance", pair) for pair in names), ("icc", names[0]), ("sd", ["total"] * 2)]:
        first, second = (
            model.interval(quantity, name, "profile")
            for model, name in zip((plain, other), pair, strict=True)
        )
        assert_allclose([second.lower, second.upper], [first.lower, first.upper], rtol=1e-3, atol=1e-7)

    posts = [model.sample(seed=seed + number) for number, model in enumerate((plain, other))]
    for pair in names:
        first, second = (post.draws("sd", name) for post, name in zip(posts, pair, strict=True))
        for chance in (0.1, 0.5, 0.9):
            slack = 3 * np.sqrt(chance * (1 - chance) / effective_size(first < np.quantile(first, chance)))
            assert_mean(second < np.quantile(first, chance), chance, slack, pair[0])
