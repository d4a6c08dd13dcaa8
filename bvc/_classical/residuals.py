"""Each row's fitted value and residual."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bvc._classical.estimates import Estimates
from bvc._design.rows.observations import fitted_values, require_rows, residual_sds
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import Array
from bvc._support.display import on_scale


class FittedRows:
    """At a fit's coefficients and predicted effects."""

    def __init__(self, estimates: Estimates) -> None:
        self.estimates, self.design = estimates, estimates.design

    @cached_property
    def coefficients_and_effects(self) -> tuple[Array, list[Array]]:
        """The named coefficients (p, 1), and each term's effects (q d, 1) as the formula has them."""
        design, point = self.design, self.estimates.point
        parts = zip(design.terms, point.effects, strict=True)
        return point.coefficients[:, None], [
            design.scale * term.within.in_formula(part) for term, part in parts
        ]

    @cached_property
    def _predictor(self) -> Array:
        return fitted_values(self.design, *self.coefficients_and_effects)[..., 0]

    def table(self) -> pd.DataFrame:
        """`Fit.residuals`."""
        design, rows, tables, fitted = self.design, require_rows(self.design), {}, self._predictor
        if rows.trials is not None:
            fitted = rows.trials * design.family.mean(fitted)
        for trait, observed, values in zip(
            design.traits, rows.response.reshape(len(rows.index), -1).T, fitted, strict=True
        ):
            columns = {"observed": observed, "fitted": values, "residual": observed - values}
            tables[trait.name] = pd.DataFrame(columns, rows.index)[~np.isnan(observed)]
        table = pd.concat(tables, names=["trait"]) if len(tables) > 1 else tables[design.traits[0].name]
        return on_scale(table, quantities_of(design).link and "response")

    def standardised(self) -> tuple[Array, Array | None]:
        """The SD of each row of `table`; and for events, Dunn and Smyth's (1996) quantile residuals.

        Those are normal if the model holds. Their jitter is always the same.
        """
        design, rows = self.design, require_rows(self.design)
        if rows.trials is None:
            return residual_sds(design, design.parameters.to_user(self.estimates.values)), None
        family, eta, events = design.family, self._predictor[0], rows.response
        below = np.where(events > 0, family.cdf(eta, np.maximum(events - 1, 0), rows.trials), 0.0)
        places = below + (family.cdf(eta, events, rows.trials) - below) * np.random.default_rng(0).random(
            len(eta)
        )
        return np.sqrt(rows.trials * family.variance(eta)), special.ndtri(np.clip(places, 1e-15, 1 - 1e-15))
