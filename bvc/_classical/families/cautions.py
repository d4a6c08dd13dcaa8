"""What the maximum says about itself: separation, overdispersion, and where the approximation is poor."""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._classical.families.maximum import MAX_NODES, Maximum, has_one_scalar_term, runaways_in_words
from bvc._design.families.dispersion import CHECK_BELOW, can_show_dispersion, overdispersion_text
from bvc._design.families.rows import level_totals, mixed_levels
from bvc._design.observations import require_rows
from bvc._design.record import Design
from bvc._support.errors import BvcWarning, ConvergenceWarning, DataWarning, EstimateWarning, listing

# A level's information, as the variance of its number of events. Ten even trials have 2.5.
_LITTLE_INFORMATION = {"binomial": 2.6, "poisson": 1.0}
_FEW_LEVELS = 10
_LARGE_VARIANCE = 100.0
_QUADRATURE_ERROR = 0.01  # in the log-likelihood


def fit_cautions(peak: Maximum) -> list[BvcWarning]:
    """All but those about the boundary."""
    cautions = [*separation_cautions(peak), *_runaway_variances(peak), *_about_the_approximation(peak)]
    if not peak.converged:
        text = "ML did not converge, so these estimates may be wrong. Use the posterior."
        cautions.append(ConvergenceWarning(text))
    return [*cautions, *dispersion_cautions(peak)]


def few_levels_cautions(design: Design) -> list[BvcWarning]:
    """For an interval. ML ignores that the coefficients were estimated, and has no REML to mend that."""
    few = dict.fromkeys(term.name for term in design.terms if len(term.recorded) < _FEW_LEVELS)
    text = (
        f"With fewer than {_FEW_LEVELS} levels of {listing(few)}, the upper limits from maximum likelihood "
        "tend to be too low: with 8 levels, 95% intervals covered as little as 87%. Use the posterior."
    )
    return [EstimateWarning(text)] if few else []


def separation_cautions(peak: Maximum) -> list[BvcWarning]:
    """Which coefficients run off."""
    surface = peak.surface
    if not surface.separation.is_separated.any():
        return []
    text = (
        f"Separation: {runaways_in_words(surface)}, because the fixed part predicts "
        f"{surface.rows.counts[surface.separation.is_separated].sum():,.0f} row(s) perfectly. The other "
        "estimates come from the remaining rows. The posterior, whose priors keep every coefficient finite, "
        "still works."
    )
    return [EstimateWarning(text)]


def _runaway_variances(peak: Maximum) -> list[BvcWarning]:
    design, messages = peak.surface.design, []
    for index, term in enumerate(design.terms):
        is_pure = not mixed_levels(design, index) and term.memberships is None
        if is_pure and design.law.is_binomial:
            messages.append(
                f"Every level of {term.name} has only successes or only failures, so its variance runs off "
                "to infinity. A finite estimate comes from the approximation alone. Use the posterior, and "
                "report its lower limit."
            )
        elif peak.variances[design.variances_of(index)].sum() > _LARGE_VARIANCE:
            messages.append(
                f"The SD of {term.name} is over 10 on the link's scale, so its levels all but separate the "
                "outcomes. The estimate may be running off, and the approximation is poor. Use the posterior."
            )
    return [EstimateWarning(text) for text in messages]


def _about_the_approximation(peak: Maximum) -> list[BvcWarning]:
    surface, design = peak.surface, peak.surface.design
    if surface.nodes > 1:
        error = abs(surface.integral(peak.point, 2 * surface.nodes + 1).deviance - peak.deviance) / 2
        remedy = "Raise quadrature" if surface.nodes < MAX_NODES else "Use the posterior"
        text = f"With twice the quadrature nodes the log-likelihood moves by {error:.2g}. {remedy}."
        return [EstimateWarning(text)] if error > _QUADRATURE_ERROR else []
    if not design.terms:
        return []
    information = surface.rows.trials * design.law.variance(peak.eta)
    weak = dict.fromkeys(
        term.name
        for index, term in enumerate(design.terms)
        if np.median(level_totals(design, index, information)) / len(term.within)
        < _LITTLE_INFORMATION[design.law.name]
    )
    remedy = "Use quadrature=25, or the posterior" if has_one_scalar_term(design) else "Use the posterior"
    text = (
        f"A typical level of {listing(weak)} has few {'trials or few ' * design.law.is_binomial}events. "
        "Laplace's approximation then tends to understate the variances, and with rare events it can "
        f"overstate them. {remedy}, which has no such bias."
    )
    return [EstimateWarning(text)] if weak else []


def dispersion_cautions(peak: Maximum) -> list[BvcWarning]:
    """Pearson's statistic at the modes, against a chi-square with its own mean and variance."""
    surface, design = peak.surface, peak.surface.design
    if not can_show_dispersion(design):
        return []
    rows, eta = require_rows(design), peak.eta[surface.rows.merged]
    assert rows.trials is not None
    variances = rows.trials * design.law.variance(eta)
    used = variances > 1e-8
    squares = (rows.response - rows.trials * design.law.mean(eta))[used] ** 2 / variances[used]
    df = used.sum() - len(surface.separation.start) - peak.fitted_effects
    if df < 1:
        return []
    kurtosis = 1 / variances[used] - 6 * design.law.is_binomial / rows.trials[used]
    spread = max(1 + kurtosis.mean() / 2, 0.1)
    is_unlikely = special.chdtrc(df / spread, squares.sum() / spread) < CHECK_BELOW
    return [DataWarning(overdispersion_text(design, squares.sum() / df))] if is_unlikely else []
