"""From a design and the name of a term to its Bayes factor."""

from __future__ import annotations

import numpy as np

from bvc._bayes.evidence.importance import ImportanceSampler
from bvc._bayes.evidence.integrands import Integrand, Starts
from bvc._bayes.evidence.prior import density_for, require_informative_study
from bvc._bayes.evidence.result import SCALES, BayesFactor
from bvc._bayes.evidence.tested import named_effects, tested_of
from bvc._bayes.mcmc.plan import MAX_JOINT
from bvc._bayes.mcmc.steps.randomness import new_generator
from bvc._bayes.modes.search import Mode, other_starts
from bvc._bayes.priors.spelling import FixedPriorLike, PriorLike
from bvc._design.record import Design
from bvc._likelihood.assembly import crossed_tail_beyond
from bvc._likelihood.choice import integrated_likelihood
from bvc._likelihood.objective import Likelihood
from bvc._support.errors import ConvergenceWarning, MethodError
from bvc._support.interrupts import interruptible
from bvc._support.progress import Progress
from bvc._support.seeds import chosen_seed
from bvc._support.threads import serial_blas

# Standard errors of the log factor: that which is promised, and that at which the drawing stops.
LARGEST_ERROR, _AIM = 0.02, 0.016
_FAR_SHIFT = 1.5  # SDs


def bayes_factor(
    design: Design, name: str, prior: PriorLike, fixed_prior: FixedPriorLike, seed: int | None
) -> BayesFactor:
    """`Model.bayes_factor`."""
    seed = chosen_seed(seed)
    index, chosen = named_effects(design, name)
    density = density_for(design, design.variances_of(index)[chosen], prior, fixed_prior)
    tested, rng = tested_of(design, density, index, chosen), new_generator(np.random.SeedSequence(seed))
    likelihood = integrated_likelihood(design, density.coefficients)
    _refuse_large(likelihood, name)
    require_informative_study(density, tested, likelihood.rough)
    by_scale = [Integrand.with_term(likelihood, density, tested, scale) for scale in SCALES]
    null = Integrand.without_term(likelihood, density, tested)

    # A proposal's far tails overflow, and get no weight.
    with interruptible(), serial_blas(), Progress("Integrating", 0) as bar, np.errstate(all="ignore"):
        starts = other_starts(likelihood, density)
        of_others = [(free, held) for free, held in starts if not held[tested.places].any()]
        without = ImportanceSampler([null], null.modes(of_others), rng, bar).integrals(_AIM / np.sqrt(2))
        error_left = np.sqrt(max(_AIM**2 - without.errors[0] ** 2, _AIM**2 / 2))
        with_term = ImportanceSampler(by_scale, _modes(by_scale, starts), rng, bar).integrals(error_left)

    errors, cautions = np.hypot(with_term.errors, without.errors), [*design.cautions, *density.cautions]
    if not errors.max() <= LARGEST_ERROR:
        cautions.append(
            ConvergenceWarning(
                f"The log Bayes factor still had an error of {errors.max():.2g} at the limit of the work, "
                "and the true error may be larger. Compare another seed, or simplify the model."
            )
        )
    return BayesFactor(tested, density, with_term.logs - without.logs, errors, seed, tuple(cautions))


def _modes(by_scale: list[Integrand], starts: Starts) -> list[Mode]:
    """Those under the prior as given, and under any other scale that moves one of them far."""
    given = by_scale[SCALES.index(1)]
    modes = given.modes(starts)
    moved = [
        other for other in by_scale if not max(_shift(given, other, mode) for mode in modes) < _FAR_SHIFT
    ]
    return [*modes, *(mode for other in moved for mode in other.modes(starts))]


def _shift(given: Integrand, other: Integrand, mode: Mode) -> float:
    """About how many SDs the other prior moves a mode by; NaN if one of the two rules out a part of it."""
    values = given.parameters.constrain(mode.centre + np.array([mode.root.T, -mode.root.T]))
    up, down = other.log_prior(values) - given.log_prior(values)
    return float(np.linalg.norm(up - down) / 2)


def _refuse_large(likelihood: Likelihood, name: str) -> None:
    width = crossed_tail_beyond(likelihood.design, MAX_JOINT) or likelihood.system.analysis.width
    if width > MAX_JOINT:
        raise MethodError(
            f"A Bayes factor integrates out all effects some thousand times. Here that needs a dense matrix "
            f"of order {width:,}, and the limit is {MAX_JOINT:,}. Use test({name!r}), or the posterior."
        )
