"""What it means, in plain words, when an estimate lies on the boundary or beyond it."""

from __future__ import annotations

import numpy as np

from bvc._design.record import Design
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import Array
from bvc._support.covariances import rank_of
from bvc._support.errors import BoundaryWarning, BvcWarning, listing


def boundary_cautions(design: Design, variances: Array, method: str) -> list[BvcWarning]:
    """One caution for the variances that are zero, and one for each singular covariance matrix."""
    parameters, messages = design.parameters, []
    is_zero = quantities_of(design).in_formula(variances) == 0
    zeros = parameters.components[is_zero[parameters.components]]
    of_term = parameters.is_of_term[zeros]
    for places, cause in (
        (zeros[of_term], "the levels differ no more than the other components alone would make them"),
        (zeros[~of_term], "the terms alone can account for all the variation in those rows"),
    ):
        if len(places):
            messages.append(
                f"{method} puts the variance of {listing(parameters.names[place] for place in places)} at "
                f"exactly zero, on the boundary: {cause}. That does not show that the true variance is zero; "
                "see its interval or the posterior."
            )
    for places in parameters.matrices:
        if rank_of(variances[places]) < np.count_nonzero(~is_zero[places.diagonal()]):
            is_term = parameters.is_of_term[places[0, 0]]
            remedy = ", or write || in place of | to fit no correlation" * bool(is_term)
            messages.append(
                f"{method} {_singular_in_words(design, variances, places)} That seldom means that it is "
                "truly so: more often the data have too few levels, or too few rows in each, to tell the "
                f"effects apart. See the intervals or the posterior{remedy}."
            )
    return [BoundaryWarning(text) for text in messages]


def _singular_in_words(design: Design, variances: Array, places: Array) -> str:
    names = np.array(design.parameters.names)
    pairs = names[places[np.triu_indices(len(places), 1)]]
    values = {
        pair: float(quantities_of(design).target("correlation", pair).value(variances)) for pair in pairs
    }
    if exact := [f"{pair} at exactly {value:.0f}" for pair, value in values.items() if abs(value) > 1 - 1e-9]:
        return (
            f"puts the correlation {listing(exact, 4)}, on the boundary: in the fitted model, knowing one of "
            "the two effects of a level tells you the other exactly."
        )
    return (
        f"makes the covariance matrix of {listing(names[places.diagonal()])} singular, on the boundary: in "
        "the fitted model, one of these effects follows exactly from the others, as it would with a "
        "correlation of 1."
    )


def negative_cautions(design: Design, raw: Array, method: str, negative: str) -> list[BvcWarning]:
    """One caution for a moment method's negative variances, and one for each impossible covariance matrix."""
    parameters, names, messages = design.parameters, np.array(design.parameters.names), []
    is_negative = parameters.is_variance & (raw < 0)
    for places in parameters.matrices:
        is_negative[places] = False
        if np.isfinite(raw[places]).all() and np.linalg.eigvalsh(raw[places])[0] < 0:
            handling = (
                "It is kept, so that the estimates stay unbiased. negative='truncate' gives the nearest "
                "possible matrix"
                if negative == "keep"
                else "It was moved to the nearest possible matrix, which is singular, and that biases it"
            )
            messages.append(
                f"The {method} estimate of the covariance matrix of {listing(names[places.diagonal()])} is "
                "impossible: a variance is negative, or a correlation lies beyond what the others and the "
                f"range from -1 to 1 allow. {handling}."
            )
    if is_negative.any():
        handling = {
            "keep": "It is kept, so totals, shares and ICCs include it, and its SD is undefined. "
            "negative='truncate' or 'project' gives estimates that are not negative",
            "truncate": "It was set to 0, and totals, shares and ICCs use that 0, which biases them",
            "project": "Khattree's projection set it to 0 and moved the other components; totals, shares and "
            "ICCs use the projected values",
        }[negative]
        messages.append(
            f"The {method} estimate is negative for {listing(names[is_negative])}: the levels differ less "
            f"than the other components alone would make them. {handling}."
        )
    return [BoundaryWarning(text) for text in messages]
