"""Whether the posterior is proper, and which of its moments exist, by counting powers.

Scale a set S of variances by a large factor. The restricted likelihood falls as its -t_S / 2 power, with
t_S = rank((I - P_X) Z_S), or N - p if S holds the residual. The prior's power follows from its summands.
X here has only the coefficients whose prior is flat.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._design.record import Design
from bvc._support.arrays import Array, dense, row_norms, side_by_side
from bvc._support.errors import PriorError
from bvc._support.subspaces import whitening

_ALL_SUBSETS_UP_TO = 10
_HIGHEST_MOMENT = 2.0
_REMEDY = "HalfT() gives a proper posterior on any design."


def moment_limits(design: Design, density: Density) -> Array:
    """For each variance, the order below which its moments exist. Refuses an improper posterior.

    Limits above 2 are only lower bounds, since no summary needs a higher moment.
    """
    count = len(design.components)
    touched = np.array([summand.loadings != 0 for summand in density.summands])
    weights, powers, offsets = (
        np.array([summand[field] for summand in density.summands]) for field in (1, 2, 3)
    )
    limits = np.full(count, np.inf)
    for subset in _subsets(count):
        inside = np.zeros(count, dtype=bool)
        inside[subset] = True
        names = " and ".join(design.components[index] for index in subset)

        vanishing = ~touched[:, ~inside].any(axis=1) & (offsets == 0)
        near_zero = len(subset) + weights[vanishing & (powers == 0)].sum()
        if (
            not inside[design.parameters.residual]
            and not (vanishing & (powers < 0)).any()
            and near_zero <= 1e-12
        ):
            raise PriorError(
                f"The posterior is improper under {density.description}: the prior has infinite mass "
                f"where the variance of {names} is near zero, and no data can rule that out. {_REMEDY}"
            )

        growing = touched[:, inside].any(axis=1)
        if (growing & (powers > 0)).any():
            continue
        prior_power = len(subset) + weights[growing & (powers == 0)].sum()
        freedom = _freedom(design, density, subset, enough=2 * (prior_power + _HIGHEST_MOMENT))
        if freedom / 2 - prior_power <= 1e-12:
            raise PriorError(
                f"The posterior is improper under {density.description}: the data give {names} only "
                f"{freedom} degree(s) of freedom, and this prior needs more than {2 * prior_power:g} to "
                f"rule out an infinite variance. {_REMEDY}"
            )
        limits[inside] = np.minimum(limits[inside], freedom / 2 - prior_power)
    return limits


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
        bound = int(design.free_levels[subset].max())
        if len(design.finest(subset)) == 1 and prior is None:
            return bound
    if bound > enough:
        return bound
    terms = [design.terms[index] for index in subset]
    columns = side_by_side([term.among.columns(term.incidence) for term in terms])
    gram, on_fixed = dense(columns.T @ columns), dense(columns.T @ fixed.basis @ fixed.whitener)
    if prior is not None and len(prior.places) == fixed.rank:
        on_fixed = on_fixed[:, :0]
    elif prior is not None:
        constrained = np.linalg.qr(dense(prior.rows @ fixed.whitener).T)[0]
        on_fixed = on_fixed - on_fixed @ constrained @ constrained.T
    return whitening(gram - on_fixed @ on_fixed.T, gram.diagonal()).shape[1]


def _restricted_bound(design: Design, index: int) -> int:
    parents = np.flatnonzero(design.mixing[:, index] < 0)
    return int(design.free_levels[index] - design.free_levels[parents].sum())


def coefficient_limits(design: Design, density: Density, limits: Array) -> Array:
    """For each fixed effect, the least moment limit among the variances that it cannot be separated from."""
    result = np.full(design.fixed.rank, limits[design.parameters.residual])
    rows = design.fixed.to_raw
    lengths = row_norms(rows @ design.fixed.whitener)
    for index, limit in enumerate(limits[design.parameters.terms]):
        if limit <= 1:
            shared = np.linalg.norm(rows @ design.shared_with_fixed(index), axis=1) > 1e-7 * lengths
            result[shared] = np.minimum(result[shared], limit)
    if density.coefficients is not None:
        result[density.coefficients.places] = np.inf
    return result
