"""What a maximum says about itself: separation, overdispersion, and where the approximation is poor."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bvc._design.checks.dispersion import CHECK_BELOW, can_show_dispersion, overdispersion_text
from bvc._design.rows.family_rows import event_rows, has_no_upper_limit, level_totals
from bvc._design.rows.observations import require_rows
from bvc._likelihood.families.equations import row_variances
from bvc._likelihood.families.gauss_hermite import GaussHermite
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, DataWarning, EstimateWarning, listing

if TYPE_CHECKING:
    from bvc._likelihood.families.likelihood import FamilyLikelihood

_LARGE_VARIANCE = 100.0
_QUADRATURE_ERROR = 0.01  # in the log-likelihood


def about_maximum(likelihood: FamilyLikelihood, values: Array) -> list[BvcWarning]:
    """All but those about the boundary."""
    messages = [*_separation(likelihood), *_runaway_variances(likelihood, values)]
    if likelihood.nodes == 1:
        messages += _about_laplace(likelihood, likelihood.mode(values).linearisation.centres)
    elif likelihood.nodes is not None:
        messages += _about_nodes(likelihood, values, likelihood.nodes)
    return [*map(EstimateWarning, messages), *map(DataWarning, _dispersion(likelihood, values))]


def complete_separation(likelihood: FamilyLikelihood) -> str:
    """Why there is no maximum."""
    return (
        f"The fixed part separates the outcomes completely: {_runaways_in_words(likelihood)}. So the "
        "likelihood has no maximum, and no row is left to say anything of a variance. Use the posterior, "
        "whose priors keep the coefficients finite."
    )


def _separation(likelihood: FamilyLikelihood) -> list[str]:
    if not (count := event_rows(likelihood.design).counts[likelihood.separation.is_separated].sum()):
        return []
    return [
        f"Separation: {_runaways_in_words(likelihood)}, because the fixed part predicts {count:,.0f} row(s) "
        "perfectly. The other estimates come from the remaining rows. The posterior, whose priors keep every "
        "coefficient finite, still works."
    ]


def _runaways_in_words(likelihood: FamilyLikelihood) -> str:
    names, signs, parts = np.array(likelihood.design.fixed.names), likelihood.runaways, []
    for chosen, one, several in (
        (signs > 0, "runs off to +infinity", "run off to +infinity"),
        (signs < 0, "runs off to -infinity", "run off to -infinity"),
        (np.isnan(signs), "is not determined", "are not determined"),
    ):
        if chosen.sum() > 1:
            parts.append(f"the coefficients of {listing(names[chosen], 6)} {several}")
        elif chosen.any():
            parts.append(f"the coefficient of {names[chosen][0]} {one}")
    return "; ".join(parts)


def _runaway_variances(likelihood: FamilyLikelihood, values: Array) -> list[str]:
    design, messages = likelihood.design, []
    for index, term in enumerate(design.terms):
        if has_no_upper_limit(design, index):
            messages.append(
                f"Every level of {term.name} has only successes or only failures, so its variance runs off "
                "to infinity. A finite estimate only shows where the search stopped. Use the posterior, and "
                "report its lower limit."
            )
        elif values[design.variances_of(index)].sum() > _LARGE_VARIANCE:
            messages.append(
                f"The SD of {term.name} is over 10 on the link's scale, so its levels all but separate the "
                "outcomes. The estimate may be running off. Use the posterior."
            )
    return messages


def _about_nodes(likelihood: FamilyLikelihood, values: Array, nodes: int) -> list[str]:
    equations, variances = likelihood.approximation.equations, values[: len(likelihood.design.parameters)]
    coarse, fine = (
        GaussHermite(equations, count).integral(variances, likelihood.offset_at(values)).deviance
        for count in (nodes, 2 * nodes + 1)
    )
    text = f"With twice the quadrature nodes the log-likelihood moves by {abs(fine - coarse) / 2:.2g}."
    return [f"{text} Leave quadrature out, for as many as are needed."] * (
        abs(fine - coarse) > 2 * _QUADRATURE_ERROR
    )


def _about_laplace(likelihood: FamilyLikelihood, eta: Array) -> list[str]:
    design = likelihood.design
    information = event_rows(design).trials * design.family.variance(eta)
    weak = dict.fromkeys(
        term.name
        for index, term in enumerate(design.terms)
        if np.median(level_totals(design, index, information)) / len(term.within)
        < design.family.laplace_needs
    )
    text = (
        f"A typical level of {listing(weak)} has few {'trials or few ' * design.family.has_trials}events. "
        "Laplace's approximation then tends to understate the variances, and with rare events it can "
        "overstate them. Leave quadrature out, or use the posterior."
    )
    return [text] if weak else []


def _dispersion(likelihood: FamilyLikelihood, values: Array) -> list[str]:
    """Pearson's statistic at the modes, against a chi-square with its own mean and variance."""
    design, family = likelihood.design, likelihood.design.family
    if not can_show_dispersion(design):
        return []
    mode = likelihood.mode(values)
    rows, eta = require_rows(design), mode.linearisation.centres[event_rows(design).merged]
    assert rows.trials is not None
    variances = rows.trials * family.variance(eta)
    used = variances > 1e-8
    squares = (rows.response - rows.trials * family.mean(eta))[used] ** 2 / variances[used]
    leverages = row_variances(mode.point.projection) @ mode.linearisation.weights
    if (df := used.sum() - likelihood.reals - leverages) < 1:
        return []
    spread = max(1 + family.excess_kurtosis(eta[used], rows.trials[used]).mean() / 2, 0.1)
    is_unlikely = special.chdtrc(df / spread, squares.sum() / spread) < CHECK_BELOW
    return [overdispersion_text(design, squares.sum() / df)] if is_unlikely else []
