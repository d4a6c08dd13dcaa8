"""Hill's (1965) exact posterior for one random term: one integral over the log ratio, then conjugacy."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bvc._bayes.draws.effects import lazy_effects
from bvc._bayes.draws.records import Draws, RunSettings
from bvc._bayes.exact.direct import DirectRatio
from bvc._bayes.exact.ratio import draw_log_ratios
from bvc._bayes.priors.density import Density
from bvc._design.record import Design
from bvc._likelihood.assembly import system_of
from bvc._likelihood.normal import NormalLikelihood
from bvc._support.arrays import Array
from bvc._support.covariances import root
from bvc._support.errors import MethodError

if TYPE_CHECKING:
    from bvc._bayes.exact.interpolated import InterpolatedRatio

_COSTLIEST_DRAW = 1e6  # nanoseconds
_MANY_DRAWS, _FEW_DRAWS = 2500, 1000
_MANY_COEFFICIENTS = 500


def lacking_for_exact(design: Design, density: Density) -> str:
    """What the exact sampler needs, and this model or prior does not have; or nothing."""
    parameters, is_interpolated = design.parameters, design.formula.has_memberships
    if family := design.formula.family:
        return f"a normal response, and not a {family.title} one"
    if not parameters.estimated:
        return ""
    if len(design.terms) != 1:
        return "one random term"
    if len(parameters) != 2 or parameters.is_residual_known:
        return "one variance for the term, and one for the residual"
    if not (is_interpolated or design.groups.has_spare_rows.all()):
        return "more rows than effects"
    if density.coefficients is not None:
        return "flat priors on the coefficients"
    if density.earlier:
        return "a prior without an earlier study"
    if not density.is_conjugate_in_scale:
        return f"a prior without a scale on the residual, unlike {density.description}"
    return "another prior than Reference() here" if is_interpolated and density.is_reference else ""


def is_quick(design: Design) -> bool:
    """Whether its draws are cheap. Only a large fixed factor can make a factorisation for each costly."""
    if design.formula.has_memberships or not len(design.fixed.large_factor):
        return True
    try:
        return system_of(design).analysis.cost <= _COSTLIEST_DRAW
    except MethodError:
        return False


def _with_known_variances(
    design: Design, density: Density, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[Array, Array]:
    """With no variance to estimate, as in a fixed-effect meta-analysis, the coefficients are normal."""
    variances, prior, rank = design.parameters.constrain(np.empty(0)), density.coefficients, design.fixed.rank
    point = NormalLikelihood(design, True, prior).at(variances)
    mean = point.solution.beta[:, 0] + (0.0 if prior is None else prior.centre)
    spread = root(point.projection.coefficient_covariance(np.eye(rank)))
    return np.tile(variances, (*shape, 1)), mean + rng.standard_normal((*shape, rank)) @ spread.T


def sample_exact(design: Design, density: Density, settings: RunSettings) -> Draws:
    """Independent draws, shaped as chains."""
    ratio: DirectRatio | InterpolatedRatio
    chains, draws = settings.chains, settings.draws or _MANY_DRAWS
    main_seed, effect_seed = settings.seed.spawn(2)
    rng = np.random.default_rng(main_seed)
    if not design.parameters.estimated:
        variances, beta = _with_known_variances(design, density, (chains, draws), rng)
        effects = lazy_effects(design, variances, beta, effect_seed, settings.keep_effects)
        return Draws(variances, beta, effects, "exact", has_exact_tails=True)
    if design.formula.has_memberships:
        from bvc._bayes.exact import interpolated  # its splines are slow to import

        ratio = interpolated.InterpolatedRatio(design, density)
        draws = draws if settings.draws or design.fixed.rank < _MANY_COEFFICIENTS else _FEW_DRAWS
    else:
        ratio = DirectRatio(design, density)
    log_ratios = draw_log_ratios(ratio.prior, ratio.log_posterior, ratio.limit, rng, chains * draws)
    residual, beta = np.hsplit(ratio.draw_rest(log_ratios, rng), [1])
    variances = (residual * ratio.prior.variances(log_ratios)).reshape(chains, draws, 2)
    beta = beta.reshape(chains, draws, design.fixed.rank)
    effects = lazy_effects(design, variances, beta, effect_seed, settings.keep_effects)
    return Draws(variances, beta, effects, "exact", has_exact_tails=ratio.limit is None)
