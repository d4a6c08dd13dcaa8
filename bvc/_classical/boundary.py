"""What it means, in plain words, when the maximum of a likelihood lies on the boundary."""

from __future__ import annotations

import numpy as np

from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.covariances import rank_of
from bvc._support.errors import BoundaryWarning, BvcWarning, listing


def boundary_cautions(design: Design, variances: Array, method: str) -> list[BvcWarning]:
    """One caution for the variances that are zero, and one for each singular covariance matrix."""
    parameters, messages = design.parameters, []
    is_zero = (design.quantities.to_formula @ variances if design.is_structured else variances) == 0
    zeros = parameters.components[is_zero[parameters.components]]
    for places, cause in (
        (
            zeros[zeros < parameters.residual],
            "the levels differ no more than the other components alone would make them",
        ),
        (
            zeros[zeros >= parameters.residual],
            "the terms alone can account for all the variation in those rows",
        ),
    ):
        if len(places):
            messages.append(
                f"{method} puts the variance of {listing(parameters.names[place] for place in places)} at "
                f"exactly zero, on the boundary: {cause}. That does not show that the true variance is zero; "
                "see its interval or the posterior."
            )
    for places in parameters.matrices:
        if rank_of(variances[places]) < np.count_nonzero(~is_zero[places.diagonal()]):
            messages.append(
                f"{method} {_singular_in_words(design, variances, places)} That seldom means that it is "
                "truly so: more often the data have too few levels, or too few rows in each, to tell the "
                "effects apart. See the intervals or the posterior, or write || in place of | to fit no "
                "correlation."
            )
    return [BoundaryWarning(text) for text in messages]


def _singular_in_words(design: Design, variances: Array, places: Array) -> str:
    names = np.array(design.parameters.names)
    pairs = names[places[np.triu_indices(len(places), 1)]]
    values = {pair: float(design.quantities.target("correlation", pair).value(variances)) for pair in pairs}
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
