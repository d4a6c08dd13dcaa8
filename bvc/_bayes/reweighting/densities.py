"""Another prior on a posterior's design, and the way to its weights."""

from __future__ import annotations

from bvc._bayes import sampling
from bvc._bayes.exact.sampler import is_quick, lacking_for_exact
from bvc._bayes.priors.density import Density
from bvc._bayes.priors.spelling import FixedPriorLike, PriorLike
from bvc._bayes.results.posterior import Posterior
from bvc._bayes.reweighting.pool import Pool, live_of
from bvc._bayes.reweighting.reference import reference_log_ratios
from bvc._support.arrays import Array


def density_beside(post: Posterior, prior: PriorLike, fixed_prior: FixedPriorLike) -> Density:
    """It refuses what `Model.sample` would."""
    design = live_of(post).design
    density, _ = sampling.proper_density(design, prior, fixed_prior)
    if density.is_reference and (lacking_for_exact(design, density) or not is_quick(design)):
        sampling.refuse_large_reference(design, density)
    return density


def log_ratios(pool: Pool, density: Density) -> Array | None:
    """As `Pool.log_ratios`, for any prior. None if sampling is quicker."""
    if density.is_reference:
        return reference_log_ratios(pool, density)
    return None if density.is_costly else pool.log_ratios(density)
