"""The classical methods by name."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from bvc._classical.given import check_options
from bvc._classical.maximise.descent import Optimum
from bvc._classical.maximise.search import maximum_of
from bvc._classical.moments import cell_means, henderson, koch, minque
from bvc._classical.moments.equations import Equations, Table
from bvc._classical.moments.niedokos import niedokos
from bvc._classical.moments.oktaba import oktaba
from bvc._design.record import Design
from bvc._likelihood.choice import checked_nodes, likelihood_of
from bvc._likelihood.objective import Likelihood
from bvc._support.errors import check_choice
from bvc._support.memory import once, remembered

TABLES: dict[str, Callable[..., Table]] = {
    "sequential": partial(henderson.method_three, adjust="sequential"),
    "partial": partial(henderson.method_three, adjust="partial"),
    "fitting_constants": partial(henderson.method_three, adjust="fitting_constants"),
    "type3": henderson.type_three,
    "henderson1": henderson.method_one,
    "henderson2": henderson.method_two,
    "henderson3": henderson.method_three,
    "unweighted_means": cell_means.unweighted_means,
    "weighted_means": cell_means.weighted_means,
}
MOMENT_METHODS: dict[str, Callable[..., Table | Equations]] = {
    "henderson1": henderson.method_one,
    "henderson2": henderson.method_two,
    "henderson3": partial(henderson.method_three, with_fixed=False),
    "unweighted_means": cell_means.unweighted_means,
    "weighted_means": cell_means.weighted_means,
    "symmetric_products": koch.symmetric_products,
    "symmetric_differences": koch.symmetric_differences,
    "niedokos": niedokos,
    "oktaba": oktaba,
    "minque": minque.minque,
    "minque0": minque.minque0,
    "minque1": minque.minque1,
    "bque": minque.bque,
    "minqe": minque.minqe,
    "lamotte": minque.lamotte,
}
LIKELIHOODS = ("reml", "ml")
NEGATIVE_CHOICES = ("keep", "truncate", "project")
METHODS = (*LIKELIHOODS, *MOMENT_METHODS)


def table(design: Design, method: str, **options: Any) -> Table:
    """An analysis of variance."""
    method = {"type1": "sequential", "type2": "partial"}.get(str(method), method)
    check_choice("analysis of variance", method, TABLES)
    design.require_mean_squares(
        "An analysis of variance", "Use reml or minque1, and the likelihood-ratio test."
    )
    check_options(method, TABLES[method], options)
    if options:
        return TABLES[method](design, **options)
    return remembered(design, ("table", method), lambda: TABLES[method](design))


def equations(design: Design, method: str, **options: Any) -> Equations:
    """The equations of a moment method."""
    if not method.startswith("minque") or design.formula.family:
        design.require_mean_squares(method, "Use reml, or minque1 for an unbiased estimate.")
    check_options(method, MOMENT_METHODS[method], options, "negative")
    if MOMENT_METHODS[method] is TABLES.get(method):
        return table(design, method, **options).equations()
    result = MOMENT_METHODS[method](design, **options)
    return result.equations() if isinstance(result, Table) else result


def optimum(design: Design, method: str, quadrature: int | None = None) -> tuple[Likelihood, Optimum]:
    """The likelihood that `method` names, and its maximum. Intervals and tests ask for it many times.

    A family's REML has no maximum if its levels can all but separate the outcomes. ML then stands in.
    """
    check_choice("likelihood", method, LIKELIHOODS)
    design.require_residual(method.upper())
    return _maximised(design, method, checked_nodes(design, quadrature))


@once
def _maximised(design: Design, method: str, quadrature: int | None) -> tuple[Likelihood, Optimum]:
    if method == "ml" or design.formula.family is None:
        return maximum_of(likelihood_of(design, method == "reml", quadrature))
    full, peak = optimum(design, "ml", quadrature)
    restricted = full.restricted([each.values for each in (peak, *peak.rivals)])
    if restricted is full:
        return full, peak
    restricted, best = maximum_of(restricted)
    return (full, peak) if restricted.has_run_off(best.values) else (restricted, best)
