"""A prior on the variances and priors on the coefficients, put on one design."""

from __future__ import annotations

from collections.abc import Mapping

from bvc._bayes.priors.base import Prior
from bvc._bayes.priors.catalogue import Neutral
from bvc._bayes.priors.coefficients import Normal, with_coefficients
from bvc._bayes.priors.density import Density
from bvc._bayes.priors.families import family_moment_limits, with_family_coefficients
from bvc._bayes.priors.propriety import moment_limits
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import MethodError, PriorError


def posed(design: Design, prior: Prior, fixed_priors: Mapping[str | None, Normal]) -> tuple[Density, Array]:
    """The density, and the posterior's moment limits. Refuses an improper posterior."""
    if not (design.components or design.fixed.rank):
        raise MethodError(
            "The model has no variance and no coefficient to sample. Add a term or an intercept."
        )
    if design.formula.family:
        density = prior._density(design)
        # An earlier study's likelihood is bounded, so it leaves the default as proper as it was.
        proper = Neutral()._density(design) if density.earlier else density
        if len(proper.laws) < len(design.components):
            raise PriorError(
                f"A {design.family.title} response needs a proper prior on every variance, and "
                f"{density.description} is not. Give Hill a positive df and c, or use HalfT()."
            )
        return with_family_coefficients(design, density, fixed_priors), family_moment_limits(design, proper)
    if design.has_mean_squares:  # there the prior decides, and `moment_limits` asks it
        design.require_residual("The posterior")
    density = with_coefficients(design, prior._density(design), fixed_priors)
    if density.is_reference and design.formula.related:
        raise MethodError("Reference() does not work with related levels. Use Neutral() or BoxTiao().")
    if density.is_reference and design.confounded:
        raise MethodError("Reference() is zero everywhere when components are confounded. Use BoxTiao().")
    return density, moment_limits(design, density) + (density.earlier.moments if density.earlier else 0.0)
