"""The one place that chooses a design's likelihood."""

from __future__ import annotations

from typing import cast

from bvc._design.record import Design
from bvc._likelihood.crossings import first_probes
from bvc._likelihood.normal import NormalLikelihood
from bvc._likelihood.objective import Likelihood
from bvc._likelihood.system import CoefficientRows
from bvc._support.errors import MethodError, check_count

MAX_NODES = 100


def likelihood_of(design: Design, is_reml: bool, quadrature: object = None) -> Likelihood:
    """For a classical fit.

    A family's REML starts from its ML, so that is what it gets here. See `Likelihood.restricted`.
    """
    nodes = checked_nodes(design, quadrature)
    if design.formula.family is None:
        return NormalLikelihood(design, is_reml, probes=first_probes(design))
    from bvc._likelihood.families.likelihood import FamilyLikelihood  # its integrals load numba

    return FamilyLikelihood(design, nodes, first_probes(design))


def integrated_likelihood(design: Design, prior: CoefficientRows | None) -> Likelihood:
    """That of the variances, with the effects and the coefficients integrated out under this prior."""
    if design.formula.family is None:
        return NormalLikelihood(design, True, prior)
    from bvc._likelihood.families.likelihood import IntegratedFamily

    return IntegratedFamily(design, prior)


def checked_nodes(design: Design, quadrature: object) -> int | None:
    """The option `quadrature`. One node is Laplace's approximation."""
    if quadrature is None:
        return None
    if design.formula.family is None:
        raise MethodError(
            "The option quadrature is for a binomial or Poisson response. A normal likelihood is exact."
        )
    check_count("quadrature", quadrature, 1)
    if cast(int, quadrature) > MAX_NODES:
        raise MethodError(
            f"quadrature takes at most {MAX_NODES} nodes, not {quadrature}. Leave it out to get enough."
        )
    if quadrature != 1 and not design.has_one_scalar_term:
        raise MethodError(
            "Adaptive quadrature needs one random term, with one effect for each of its independent levels. "
            "Leave quadrature out for expectation propagation, or use the posterior, which is exact."
        )
    return int(cast(int, quadrature))
