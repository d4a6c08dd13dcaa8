"""Plain words on the estimates that lie on the boundary or beyond it, once for all methods."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bvc._classical.fit import Fit
from bvc._quantities.totals import Quantities
from bvc._support.errors import BoundaryWarning, BvcWarning, listing

_ROUNDING = 1e-9
_OF_VARIANCES = (
    "An estimate is negative when the levels differ less than the other components alone would make "
    "them, which happens by chance to a small variance or a noisy method. Moment methods keep it, to "
    "stay unbiased; REML and ML stop at zero; the posterior stays positive. None of them shows that "
    "the true variance is zero: read the upper limit."
)
_OF_CORRELATIONS = (
    "A correlation of 1 or -1, or a singular matrix, says that one effect of a level follows exactly from "
    "its others. That is seldom truly so: more often there are too few levels, or too few rows in each, to "
    "tell the effects apart. Moment methods can pass that boundary; REML and ML stop at it; the posterior "
    "stays inside. Read the interval, and not the estimate alone."
)


def explanations(fits: dict[str, Fit], quantities: Quantities) -> list[BvcWarning]:
    """A sentence for each variance, correlation and matrix that is affected, and then what that means."""
    if not fits:
        return []
    estimates = pd.DataFrame({method: fit.estimates() for method, fit in fits.items()})
    notes = []
    for component, row in estimates.xs("variance").loc[list(quantities.components)].iterrows():
        cases = {"exactly zero, on the boundary,": row == 0, "negative": row < 0}
        notes += _sentence(f"The variance of {component}", cases)
    notes += [_OF_VARIANCES] * bool(notes)
    if "correlation" in quantities.kinds:
        notes += _of_correlations(estimates.xs("correlation"), quantities)
    return [BoundaryWarning(note) for note in notes]


def _of_correlations(correlations: pd.DataFrame, quantities: Quantities) -> list[str]:
    undefined, extreme, names = [], [], np.array(quantities.parameters.names)
    for pair, row in correlations.iterrows():
        subject, excess = f"The correlation {pair}", row.abs() - 1
        undefined += _sentence(
            subject, {"undefined, since one of its variances is not positive,": row.isna()}
        )
        cases = {f"exactly {end}, on the boundary,": (row - end).abs() <= _ROUNDING for end in (1, -1)}
        extreme += _sentence(subject, cases | {"outside the range from -1 to 1": excess > _ROUNDING})
    # Three or more effects can lie on the boundary together, though no one correlation does.
    for places in quantities.parameters.matrices:
        pairs, least = np.triu_indices(len(places), 1), {}
        for method, values in correlations.loc[names[places[pairs]]].items():
            if (values.abs() < 1 - _ROUNDING).all():
                matrix = np.eye(len(places))
                matrix[pairs] = values
                least[method] = np.linalg.eigvalsh(matrix, "U")[0]
        row = pd.Series(least, dtype=float)
        cases = {"singular, on the boundary,": row.abs() <= _ROUNDING, "impossible": row < -_ROUNDING}
        extreme += _sentence(f"The covariance matrix of {listing(names[places.diagonal()])}", cases)
    return [*undefined, *extreme, *[_OF_CORRELATIONS] * bool(extreme)]


def _sentence(subject: str, cases: dict[str, pd.Series]) -> list[str]:
    """Which methods give which case; nothing if none does."""
    phrases = [
        f"{words} by {listing(chosen.index[chosen])}" for words, chosen in cases.items() if chosen.any()
    ]
    return [f"{subject} is {', and '.join(phrases)}."] if phrases else []
