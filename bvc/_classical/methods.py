"""The classical methods by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from bvc._classical.given import check_options
from bvc._classical.likelihood.cone import Cone
from bvc._classical.likelihood.cone_optimiser import maximise_on, without_covariance
from bvc._classical.likelihood.optimiser import Optimum, maximise
from bvc._classical.moments import cell_means, henderson, koch, minque
from bvc._classical.moments.equations import Equations, Table
from bvc._classical.moments.niedokos import niedokos
from bvc._classical.moments.oktaba import oktaba
from bvc._design.record import Design
from bvc._likelihood.deviance import Likelihood
from bvc._support.errors import check_choice
from bvc._support.memory import remembered


def _method_three(design: Design, adjust: str = "sequential") -> Table:
    return henderson.method_three(design, adjust)


def _method_three_random_rows(design: Design, adjust: str = "sequential") -> Table:
    return henderson.method_three(design, adjust, with_fixed=False)


TABLES: dict[str, Callable[..., Table]] = {
    "sequential": lambda design: henderson.method_three(design),
    "partial": lambda design: henderson.method_three(design, "partial"),
    "fitting_constants": lambda design: henderson.method_three(design, "fitting_constants"),
    "type3": henderson.type_three,
    "henderson1": henderson.method_one,
    "henderson2": henderson.method_two,
    "henderson3": _method_three,
    "unweighted_means": cell_means.unweighted_means,
    "weighted_means": cell_means.weighted_means,
}
MOMENT_METHODS: dict[str, Callable[..., Table | Equations]] = {
    "henderson1": henderson.method_one,
    "henderson2": henderson.method_two,
    "henderson3": _method_three_random_rows,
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
    design.require_intercepts(
        "An analysis of variance", "Use reml or minque1, and the likelihood-ratio test."
    )
    check_options(method, TABLES[method], options)
    if options:
        return TABLES[method](design, **options)
    return remembered(design.results, ("table", method), lambda: TABLES[method](design))


def equations(design: Design, method: str, **options: Any) -> Equations:
    """The equations of a moment method."""
    if not method.startswith("minque"):
        design.require_intercepts(method, "Use reml, or minque1 for an unbiased estimate.")
    check_options(method, MOMENT_METHODS[method], options, "negative")
    if MOMENT_METHODS[method] is TABLES.get(method):
        return table(design, method, **options).equations()
    result = MOMENT_METHODS[method](design, **options)
    return result.equations() if isinstance(result, Table) else result


def optimum(design: Design, method: str) -> tuple[Likelihood, Optimum]:
    """The likelihood that `method` names, and its maximum."""
    check_choice("likelihood", method, LIKELIHOODS)
    design.require_residual(method.upper())
    likelihood = Likelihood(design, is_reml=method == "reml")
    return likelihood, remembered(design.results, ("optimum", method), lambda: highest_peak(likelihood))


def highest_peak(likelihood: Likelihood, zero: int | None = None) -> Optimum:
    """The maximum, with the variance or covariance at the place `zero` held at 0."""
    design = likelihood.design
    if not design.is_structured:
        return maximise(likelihood, None if zero is None else design.parameters.only(zero) > 0)
    if zero is not None and not design.parameters.is_variance[zero]:
        return without_covariance(likelihood, design.parameters.names[zero])
    return maximise_on(
        likelihood, None if zero is None else Cone.of(design).without(design.quantities.to_formula[zero])
    )
