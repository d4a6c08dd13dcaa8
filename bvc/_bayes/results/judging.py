"""The quantities by which a run of Markov chains is judged, and whether a long run may stop."""

from __future__ import annotations

import numpy as np

from bvc._bayes.draws.records import Draws
from bvc._bayes.results import arviz_bridge
from bvc._bayes.results.mixing import ESS_LIMIT, R_HAT_LIMIT
from bvc._design.record import Design
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import Array

_MOST_JUDGED = 40
_ENOUGH_ESS = 2 * ESS_LIMIT


def judged(design: Design, drawn: Draws) -> tuple[Array, list[str]]:
    """Their draws, (chains, draws, columns), and their names."""
    quantities, rank = quantities_of(design), design.fixed.rank
    variances, beta = design.parameters.to_user(drawn.variances), design.coefficients(drawn.beta)
    # The coefficients are drawn together, so a spread of them speaks for all.
    some = np.unique(np.linspace(0, rank - 1, min(rank, _MOST_JUDGED), dtype=int))
    kinds = [kind for kind in ("variance", "correlation") if kind in quantities.kinds and design.components]
    by_kind = [quantities.values(kind, variances) for kind in kinds]
    names = [
        *(name for kind in kinds for name in quantities.components_with(kind)),
        *np.array(design.fixed.names)[some],
        *(name for name, _ in drawn.watched),
    ]
    return np.dstack([*by_kind, beta[..., some], *(values for _, values in drawn.watched)]), names


def draws_suffice(design: Design, drawn: Draws) -> bool:
    """Whether the chains agree, and have twice the ESS below which they would draw a warning."""
    diagnostics = arviz_bridge.diagnostics(judged(design, drawn)[0])
    ess = np.minimum(diagnostics["ess_bulk"], diagnostics["ess_tail"])
    return bool((ess >= _ENOUGH_ESS).all() and not (diagnostics["r_hat"] > R_HAT_LIMIT).any())
