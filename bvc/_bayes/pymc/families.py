"""A binomial or Poisson response in PyMC."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bvc._bayes.pymc.products import times
from bvc._design.record import Design
from bvc._design.rows.family_rows import event_rows, incidence_of
from bvc._design.rows.observations import require_rows
from bvc._quantities.scales import row_loadings
from bvc._structures.families.row_spread import RowSpread


def observe_events(
    design: Design, beta: Any, effects: list[Any], variances: Any, by_row: bool, observes: bool
) -> Any:
    """Add `y` if it `observes`. Returns the parameters, with the link's variance in the residual's place.

    Without `by_row` equal rows are added up, which gives the same posterior faster.
    """
    distinct, rows, family = event_rows(design), require_rows(design), design.family
    fixed = distinct.offset + (times(distinct.basis, beta) if design.fixed.rank else 0.0)
    eta = fixed + sum(times(incidence_of(design, index), of_term) for index, of_term in enumerate(effects))
    if by_row:
        assert rows.trials is not None
        pm.modelcontext(None).add_coord("observation", np.arange(len(rows.response)))
        pm.Deterministic("mu", family.mean_in_pymc(eta[distinct.merged]), dims="observation")
        given = {"observed": rows.response.astype(np.int64), "dims": "observation"}
        if observes:
            family.observe_in_pymc("y", eta[distinct.merged], rows.trials, **given)
    else:
        pm.Potential("likelihood", pt.sum(family.log_kernel_in_pymc(eta, distinct.events, distinct.trials)))
    spread = RowSpread(
        distinct.counts / design.n, distinct.offset, distinct.named, row_loadings(design, distinct.slopes)
    )
    latent = pt.as_tensor_variable(family.latent_variance_in_pymc(spread, variances, fixed), dtype="float64")
    return pt.concatenate([variances[design.parameters.terms], latent[None]])
