"""A binomial or Poisson response in PyMC."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bvc._bayes.pymc.products import times
from bvc._design.families.rows import event_rows, incidence_of
from bvc._design.families.scales import LINK_VARIANCES, row_loadings
from bvc._design.observations import require_rows
from bvc._design.record import Design


def observe_events(design: Design, beta: Any, effects: list[Any], variances: Any, by_row: bool) -> Any:
    """Add the likelihood, and return the parameters with the link's variance in the residual's place.

    Without `by_row` equal rows are added up, which gives the same posterior faster.
    """
    distinct, rows, link = event_rows(design), require_rows(design), design.law.link
    fixed = distinct.offset + (times(distinct.basis, beta) if design.fixed.rank else 0.0)
    eta = fixed + sum(times(incidence_of(design, index), own) for index, own in enumerate(effects))
    if link == "probit":
        log_success, log_failure = (pm.logcdf(pm.Normal.dist(), each) for each in (eta, -eta))
    elif link == "logit":
        log_success, log_failure = -pt.softplus(-eta), -pt.softplus(eta)
    if not by_row and link == "log":
        pm.Potential("likelihood", pt.sum(distinct.events * eta - distinct.trials * pt.exp(eta)))
    elif not by_row:
        failures = distinct.trials - distinct.events
        pm.Potential("likelihood", pt.sum(distinct.events * log_success + failures * log_failure))
    else:
        assert rows.trials is not None
        pm.modelcontext(None).add_coord("observation", np.arange(len(rows.response)))
        given = {"observed": rows.response.astype(np.int64), "dims": "observation"}
        if link == "log":
            pm.Poisson("y", pt.exp(eta)[distinct.merged], **given)
        else:
            log_odds = eta if link == "logit" else log_success - log_failure
            pm.Binomial("y", rows.trials.astype(np.int64), logit_p=log_odds[distinct.merged], **given)
    if link in LINK_VARIANCES:
        return pt.concatenate([variances[design.parameters.terms], [LINK_VARIANCES[link]]])
    logs = (
        fixed
        + pt.dot(variances, row_loadings(design, distinct.slopes)) / 2
        + np.log(distinct.counts / design.n)
    )
    return pt.concatenate([variances[design.parameters.terms], pt.softplus(-pt.logsumexp(logs))[None]])
