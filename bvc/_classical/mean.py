"""Estimators of the overall mean in a random model."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bvc._classical import methods
from bvc._classical.moments.equations import estimator
from bvc._classical.moments.hierarchy import Hierarchy
from bvc._classical.moments.koch import product_forms
from bvc._design.record import Design
from bvc._likelihood.projection import projection_of
from bvc._support.arrays import Array
from bvc._support.errors import MethodError


def mean_estimates(design: Design) -> pd.DataFrame:
    """Each is a weighted sum of cell means. Standard errors are at the REML variances, or ML's for "ml"."""
    design.require_mean_squares("mean_estimates", "Use fit().fixed_effects().")
    if not design.fixed.is_mean_only:
        raise MethodError(
            "mean_estimates is for a model whose only fixed effect is the mean. Use fixed_effects()."
        )
    variances = {name: methods.optimum(design, name)[1].variances for name in methods.LIKELIHOODS}
    try:
        plain = Hierarchy(design, "", "").weights / design.ones
    except MethodError:
        plain = 1 / design.ones
    weights = {"sample": design.ones, "unweighted": plain, "koch": _koch_weights(design)}
    for name, values in variances.items():
        precision = projection_of(design, values, fixed=False)
        weights[name] = precision.solve(design.ones[:, None]).residual[:, 0]
    rows = {}
    for name, vector in weights.items():
        vector = vector / (vector @ design.ones)
        values = design.full_mixing @ variances.get(name, variances["reml"])
        squares = [((term.totals @ vector) ** 2).sum() for term in design.terms]
        estimate = design.shift + design.scale * (vector @ design.response())
        rows[name] = (
            estimate,
            design.scale * np.sqrt(values @ design.parameters.join(squares, vector @ vector)),
        )
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="method"), ["estimate", "se"])


def _koch_weights(design: Design) -> Array:
    """A 1, where y'Ay is the estimator of the squared mean among the symmetric sums of products."""
    forms = product_forms(design)
    images = np.array([form.apply(design.ones) for form in forms])
    coefficients = np.column_stack([images @ design.ones, [form.expectation(design) for form in forms]])
    return estimator(coefficients, np.eye(len(forms))[:1])[0] @ images
