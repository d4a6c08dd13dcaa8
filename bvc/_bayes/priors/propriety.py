"""Whether the posterior is proper, and which of its moments exist, by counting powers.

Scale a set S of variances by a large factor. The restricted likelihood falls as its -t_S / 2 power, with
t_S = rank((I - P_X) Z_S), or N - p if S holds the residual. The prior's power follows from its summands.
X here has only the coefficients whose prior is flat.

In a structured model t_S is bounded below by that of the best member of S. That also holds as correlations
approach 1, and it suffices for every prior whose tails are no heavier than the default's.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._bayes.priors.space import PriorSpace, term_mixes_columns
from bvc._design.overlap import count_shared, free_levels, shared_with_fixed
from bvc._design.record import Design
from bvc._support.arrays import Array, dense, row_norms, side_by_side
from bvc._support.errors import DataError, PriorError
from bvc._support.subspaces import whitening

_ALL_SUBSETS_UP_TO = 10
_HIGHEST_MOMENT = 2.0
_REMEDY = "HalfT() gives a proper posterior on any design."


def moment_limits(design: Design, density: Density) -> Array:
    """For each working parameter, the order below which its moments exist. Refuses an improper posterior.

    Limits above 2 are only lower bounds, since no summary needs a higher moment.
    """
    parameters, space = design.parameters, PriorSpace(design)
    places, count = parameters.components, len(design.components)
    if not count:  # every variance is known
        return np.full(len(parameters), np.inf)
    loads = np.array([summand.loadings != 0 for summand in density.summands])
    touched = loads[:, places]
    weights, offsets, is_log, kills_zero, kills_infinity = (
        np.array([getattr(summand, field) for summand in density.summands])
        for field in ("weight", "offset", "is_log", "kills_zero", "kills_infinity")
    )
    can_vanish = (offsets == 0) & ~loads[:, parameters.estimated :].any(axis=1)
    is_held_up = np.array([space.is_residual(place) and space.has_spare_rows(place) for place in places])
    _refuse_tied_rows(design, density)
    term_freedom = None if design.has_mean_squares else _term_freedom(space, density)[places]
    limits = np.full(count, np.inf)
    for subset in _subsets(count):
        inside = np.zeros(count, dtype=bool)
        inside[subset] = True

        vanishing = ~touched[:, ~inside].any(axis=1) & can_vanish
        near_zero = len(subset) + weights[vanishing & is_log].sum()
        if (
            near_zero <= 1e-12
            and not is_held_up[subset].any()
            and not (vanishing & kills_zero).any()
            and not _leaves_a_trait_no_variance(design, inside)
        ):
            raise PriorError(
                f"The posterior is improper under {density.description}: the prior has infinite mass where "
                f"the variance of {_names(design, subset)} is near zero, and no data can rule that out. "
                f"{_REMEDY}"
            )

        growing = touched[:, inside].any(axis=1)
        if (growing & kills_infinity).any():
            continue
        prior_power = len(subset) + weights[growing & is_log].sum()
        if term_freedom is None:
            freedom = _freedom(design, density, subset, enough=2 * (prior_power + _HIGHEST_MOMENT))
        else:
            freedom = int(term_freedom[subset].max())
        if freedom / 2 - prior_power <= 1e-12:
            verdict = "is improper" if term_freedom is None else "cannot be shown to be proper"
            raise PriorError(
                f"The posterior {verdict} under {density.description}: the data give "
                f"{_names(design, subset)} only {freedom} degree(s) of freedom, and this prior needs more "
                f"than {2 * prior_power:g} to rule out an infinite variance. {_REMEDY}"
            )
        limits[inside] = np.minimum(limits[inside], freedom / 2 - prior_power)
    return _by_parameter(design, limits)


def _names(design: Design, subset: list[int]) -> str:
    return " and ".join(design.components[index] for index in subset)


def _leaves_a_trait_no_variance(design: Design, inside: Array) -> bool:
    """The likelihood then vanishes faster than any power."""
    parameters = design.parameters
    others = set(design.trait_of[parameters.components[~inside]])
    return not parameters.is_residual_known and len(others) < len(design.traits)


def _refuse_tied_rows(design: Design, density: Density) -> None:
    """The likelihood is unbounded there, so the prior must vanish faster than any power."""
    for place in design.parameters.residual + np.flatnonzero(design.groups.is_tied):
        if not any(each.power < 0 and each.loadings[place] for each in density.summands):
            raise DataError(design.tied_rows_text())


def _term_freedom(space: PriorSpace, density: Density) -> Array:
    """t for each variance of a structured model, alone."""
    design, freedom = space.design, space.free_levels.copy()
    groups, fixed = design.groups, design.fixed
    for number, place in enumerate(design.parameters.residual_variances):
        freedom[place] = groups.rows_of_variance[number] - design.traits[design.trait_of[place]].fixed.rank
        if design.formula.residual_by and freedom[place] <= 2 * _HIGHEST_MOMENT:
            columns = fixed.basis[np.flatnonzero(groups.variance_of_row == number)]
            freedom[place] += fixed.rank - count_shared(columns, fixed.whitener, fixed.large_factor[:0])
    for places in design.parameters.matrices if density.is_reference else ():
        # On balanced data this posterior is an inverse Wishart, whose margins lose q - 1 degrees of freedom.
        freedom[places.diagonal()] = np.maximum(freedom[places.diagonal()].min() - len(places) + 1, 0)
    return freedom


def _by_parameter(design: Design, of_components: Array) -> Array:
    """A covariance gets the lower limit of its two variances, and columns that mix share the lowest."""
    limits = np.full(len(design.parameters), np.inf)
    limits[design.parameters.components] = of_components
    for index, term in enumerate(design.terms):
        if term_mixes_columns(term):
            limits[design.variances_of(index)] = limits[design.variances_of(index)].min()
    return limits[design.parameters.pairs].min(axis=0)


def _subsets(count: int) -> Iterator[list[int]]:
    """Smallest first. With many components the bound is set by the smallest sets or the largest."""
    sizes = range(1, count + 1) if count <= _ALL_SUBSETS_UP_TO else (1, 2, count - 1, count)
    for size in sizes:
        yield from map(list, itertools.combinations(range(count), size))


def _freedom(design: Design, density: Density, subset: list[int], enough: float) -> int:
    """t_S, or a lower bound on it that exceeds `enough`."""
    prior, fixed = density.coefficients, design.fixed
    if design.parameters.residual in subset:
        return design.n - fixed.rank + (0 if prior is None else len(prior.places))
    if any(design.terms[index].sums_over for index in subset):
        bound = max(_restricted_bound(design, index) for index in subset)
    else:
        bound = int(free_levels(design)[subset].max())
        if len(design.finest(subset)) == 1 and prior is None:
            return bound
    if bound > enough:
        return bound
    terms = [design.terms[index] for index in subset]
    columns = side_by_side([term.picked for term in terms])
    gram, on_fixed = dense(columns.T @ columns), dense(columns.T @ fixed.basis @ fixed.whitener)
    if prior is not None and len(prior.places) == fixed.rank:
        on_fixed = on_fixed[:, :0]
    elif prior is not None:
        constrained = np.linalg.qr(dense(prior.rows @ fixed.whitener).T)[0]
        on_fixed = on_fixed - on_fixed @ constrained @ constrained.T
    return whitening(gram - on_fixed @ on_fixed.T, gram.diagonal()).shape[1]


def _restricted_bound(design: Design, index: int) -> int:
    parents = np.flatnonzero(design.mixing[:, index] < 0)
    return int(free_levels(design)[index] - free_levels(design)[parents].sum())


def coefficient_limits(design: Design, density: Density, limits: Array) -> Array:
    """For each fixed effect, the least moment limit among the variances that it cannot be separated from."""
    fixed = design.fixed
    result = np.full(fixed.rank, limits[design.parameters.residual :].min())
    lengths = row_norms(fixed.to_raw @ fixed.whitener)
    for index in range(len(design.terms)):
        for column, limit in enumerate(limits[design.variances_of(index)]):
            if limit <= 1 and design.terms[index].is_overlay:  # its columns give no cosines
                result = np.minimum(result, limit)
            elif limit <= 1:
                directions = shared_with_fixed(design, index, column)
                shared = np.linalg.norm(fixed.to_raw @ directions, axis=1) > 1e-7 * lengths
                result[shared] = np.minimum(result[shared], limit)
    if density.coefficients is not None:
        result[density.coefficients.places] = np.inf
    return result
