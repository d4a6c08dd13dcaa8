"""Normal priors on the fixed coefficients."""

from __future__ import annotations

import math
import numbers
from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bvc._bayes.priors.base import scale_in_words
from bvc._bayes.priors.density import Density
from bvc._bayes.priors.statements import Law, Statement
from bvc._design.formula.parts import term_name
from bvc._design.record import Design
from bvc._likelihood.assembly import build_system
from bvc._likelihood.projection import Projection
from bvc._likelihood.system import CoefficientRows
from bvc._support.arrays import Array, row_norms, scale_rows
from bvc._support.errors import PriorError, listing, unknown

# A prior that is this much narrower than the data's standard error leaves them no digits.
_NARROWEST = 1e-6


@dataclass(frozen=True, repr=False)
class Normal:
    """A normal prior on a fixed coefficient, for ``fixed_prior=``.

    Parameters
    ----------
    mean : float
    sd : float
        Both are in the coefficient's own units, as `Posterior.fixed_effects` reports it.

    Examples
    --------
    >>> {"Intercept": Normal(mean=7.4, sd=0.1)}
    {'Intercept': Normal(mean=7.4, sd=0.1)}
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        for name, value, least in (("mean", self.mean, -math.inf), ("sd", self.sd, 0.0)):
            if not isinstance(value, numbers.Real) or not least < value < math.inf:
                kind = "positive" if name == "sd" else "finite"
                raise PriorError(f"Normal: {name} must be a {kind} number, not {value!r}.")

    def __repr__(self) -> str:
        return f"Normal(mean={self.mean:.10g}, sd={self.sd:.6g})"


def with_coefficients(design: Design, density: Density, priors: Mapping[str | None, Normal]) -> Density:
    """Add priors by the name of a coefficient or of a fixed term. That under None is for all others."""
    if not priors:
        return density
    chosen = by_coefficient(design, priors)
    places = np.array(sorted(chosen))
    means, sds = np.array([(chosen[place].mean, chosen[place].sd) for place in places], dtype=float).T
    description = "; ".join(filter(None, [density.description, *spelled_priors(priors)]))
    return replace(
        density,
        description=description,
        coefficients=_as_rows(design, places, means, sds),
        statements=(*density.statements, *on_coefficients(design, places, means, sds, chosen)),
    )


def on_coefficients(
    design: Design, places: Array, means: Array, sds: Array, stated: Container[int]
) -> list[Statement]:
    """Normal priors on these named coefficients."""
    names, scale = design.fixed.names, scale_in_words(design)
    return [
        Statement(
            name=names[place],
            kind="coefficient",
            is_stated=place in stated,
            places=np.array([place]),
            loadings=np.ones(1),
            subject="The intercept" if names[place] == "Intercept" else f"The coefficient of {names[place]}",
            scale=scale,
            law=Law("norm", (), float(sd), location=float(mean)),
        )
        for place, mean, sd in zip(places.tolist(), means, sds, strict=True)
    ]


def spelled_priors(priors: Mapping[str | None, Normal]) -> list[str]:
    """Each in words."""
    texts = [f"{prior!r} on {name}" for name, prior in priors.items() if name is not None]
    if None in priors:
        texts.append(f"{priors[None]!r} on {'every other' if texts else 'every'} coefficient")
    return texts


def by_coefficient(design: Design, priors: Mapping[str | None, Normal]) -> dict[int, Normal]:
    """A coefficient's own prior comes before its term's, and that before the one for all."""
    if priors and not design.fixed.rank:
        raise PriorError("fixed_prior was given, but the model has no fixed coefficient.")
    fixed = design.fixed
    place_of = {name: place for place, name in enumerate(fixed.names)}
    of_term: dict[str, list[int]] = {}
    for place, index in enumerate(fixed.kept):
        of_term.setdefault(term_name(fixed.columns[index].term), []).append(place)
    of_term.pop("", None)
    chosen = dict.fromkeys(range(fixed.rank), priors[None]) if None in priors else {}
    for name in sorted((name for name in priors if name is not None), key=lambda name: name in place_of):
        if name in place_of or name in of_term:
            chosen |= dict.fromkeys([place_of[name]] if name in place_of else of_term[name], priors[name])
        elif name in [column.name for column in fixed.columns]:
            raise PriorError(f"In fixed_prior: {name} was dropped, since the other columns already span it.")
        else:
            hint = " A prior on a variance goes in prior=." if name in design.components else ""
            raise PriorError(f"In fixed_prior: {unknown('coefficient', name, [*place_of, *of_term])}{hint}")
    return chosen


def _as_rows(design: Design, places: Array, means: Array, sds: Array) -> CoefficientRows:
    fixed = design.fixed
    rows = scale_rows(design.scale / sds, sparse.csr_array(fixed.to_raw)[places])
    too_narrow = row_norms(rows @ fixed.whitener) > 1 / _NARROWEST
    if too_narrow.any():
        raise PriorError(
            f"The prior on {listing(np.array(fixed.names)[places[too_narrow]])} is over a million times "
            "narrower than the data's standard error, which float64 cannot hold. Widen it, centre the "
            "covariates, or subtract the known part from the response."
        )
    values = (means - design.coefficients(np.zeros(fixed.rank))[places]) / sds
    # Measured from the compromise between least squares and the prior, neither has large squares to cancel.
    unit_residual = 1.0 * design.parameters.is_residual_variance
    no_terms = Projection(design, unit_residual, build_system(design, [], fixed.basis, rows))
    centre = no_terms.solve(design.y[:, None], values[:, None]).beta[:, 0]
    return CoefficientRows(places, rows, values - rows @ centre, centre)
