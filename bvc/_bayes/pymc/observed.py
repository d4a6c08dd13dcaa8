"""The mean `mu` of a normal model and, if it `observes`, its `y`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from bvc._bayes.pymc.coordinates import entries
from bvc._bayes.pymc.products import times
from bvc._bayes.pymc.traits import joint_normal, normal_parts
from bvc._design.record import Design
from bvc._design.rows.observations import observed_rows, require_rows
from bvc._support.arrays import Array, indicators


def observe_rows(design: Design, beta: Any, effects: list[Any], variances: Any, observes: bool) -> None:
    """`beta` is in the user's units, and the rest in scaled ones."""
    rows, coded, parameters = require_rows(design), observed_rows(design), design.parameters
    means, first = [], 0
    for number, trait in enumerate(design.traits):
        mean = times(coded.matrix[:, trait.fixed.kept], beta[first : first + trait.fixed.rank])
        for index, (term, values) in enumerate(zip(design.terms, effects, strict=True)):
            # The formula's columns, times the map from the working effects to the formula's.
            to_formula = design.scale * term.within.to_formula[term.within.traits == number]
            columns, codes = coded.columns_of(design, index) @ to_formula, term.codes[rows.cell]
            blocks = [indicators(codes, len(term.members), each) for each in columns.T]
            if term.memberships is not None:
                blocks = [block @ term.memberships for block in blocks]
            mean += times(sparse.hstack(blocks), values)
        means.append(mean if rows.offset is None else mean + rows.offset)
        first += trait.fixed.rank
    mu = _name_mean("observation", design, means, len(rows.cell))
    if not observes:
        return
    to_user = parameters.to_user(design.to_formula.diagonal()[parameters.residual :])
    residual, by = to_user * variances[parameters.residual :], design.formula.residual_by
    weights = np.ones(len(rows.cell)) if rows.weights is None else rows.weights
    _observe("observation", mu, residual, coded.codes[by] if by else None, weights, rows.response)


def observe_cells(design: Design, beta: Any, effects: list[Any], variances: Any, observes: bool) -> None:
    """The cell means, less any offset, and a potential for the rest. All arguments are in scaled units."""
    groups, residual = design.groups, variances[design.parameters.residual :]
    fitted = times(design.fixed.basis, beta + design.ols)
    for term, values in zip(design.terms, effects, strict=True):
        fitted += times(term.incidence, values)
    # The reduced rows again with their traits side by side. Only the cells' means have a constant.
    leading = np.unique(groups.partners.min(axis=0))
    rows, group, roots = groups.partners[:, leading].T, groups.group[leading], design.ones[leading]
    has, is_mean = groups.places.diagonal(axis1=1, axis2=2)[group] >= 0, roots != 0
    response = design.response()[rows]

    shifts, scales = np.array([(trait.shift, trait.scale) for trait in design.traits]).T
    cells, roots = rows[is_mean], roots[is_mean]
    means = [
        shift + scale * fitted[at] / roots for shift, scale, at in zip(shifts, scales, cells.T, strict=True)
    ]
    mu = _name_mean("cell", design, means, len(cells))
    if not observes:
        return
    observed = np.where(has[is_mean], shifts + scales * response[is_mean] / roots[:, None], np.nan)
    to_user = design.parameters.to_user(design.to_formula.diagonal()[design.parameters.residual :])
    by = group[is_mean] if design.formula.residual_by else None
    _observe("cell", mu, to_user / groups.mean_weight * residual, by, roots**2, observed)

    if (left := groups.counts - np.bincount(group[is_mean], minlength=len(groups.counts))).any():
        errors = (response[~is_mean] - entries(fitted, rows[~is_mean])) * has[~is_mean]
        log_determinants, squares = normal_parts(residual, groups.places, group[~is_mean], errors)
        squares = squares.sum() + design.residual.pure_ss / residual[0]
        pm.Potential("within_cells", -0.5 * (pt.sum(left * log_determinants) + squares))


def _name_mean(dim: str, design: Design, means: list[Any], count: int) -> Any:
    """`mu`, from each trait's mean in the user's units."""
    model = pm.modelcontext(None)
    model.add_coord(dim, range(count))
    if len(means) == 1:
        return pm.Deterministic("mu", pt.as_tensor_variable(means[0]), dims=dim)
    model.add_coord("trait", [trait.name for trait in design.traits])
    return pm.Deterministic("mu", pt.stack(means, axis=1), dims=(dim, "trait"))


def _observe(dim: str, mu: Any, residual: Any, by: Array | None, weights: Array, y: Array) -> None:
    """All in the user's units. `residual` has its parameters at a weight of 1, and `by` each row's group."""
    if mu.ndim == 1:
        sds = pt.sqrt(residual)[0 if by is None else by] / np.sqrt(weights)
        pm.Normal("y", mu, sds, observed=y.ravel(), dims=dim)
    else:
        joint_normal("y", mu, residual, weights, y, (dim, "trait"))
