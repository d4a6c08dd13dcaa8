"""Posterior predictive draws, for levels old and new, and the pointwise log-likelihood."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bvc._design.new_rows import new_rows
from bvc._design.observations import fitted_values, observed_matrix, require_rows
from bvc._design.record import Design
from bvc._support.arrays import Array, group_rows
from bvc._support.errors import MethodError

MOST_NUMBERS = 300_000_000


@dataclass(frozen=True)
class Joint:
    """S joint draws in the user's units: variances (K + 1, S), beta (p, S), each term's effects (d, S)."""

    variances: Array
    beta: Array
    effects: list[Array]


def refuse_too_many(draws: int, width: int, what: str) -> None:
    """Refuse an array of draws that would not fit in memory."""
    if draws * width > MOST_NUMBERS:
        raise MethodError(
            f"{draws:,} draws of {width:,} {what} are more than the limit of {MOST_NUMBERS:,} numbers. "
            "Ask for fewer draws."
        )


def log_likelihood(design: Design, joint: Joint) -> Array:
    """The log density of each row given the effects, (N, S)."""
    rows, fitted = fitted_values(design, joint.beta, joint.effects)
    residual = joint.variances[design.parameters.residual]
    return -0.5 * ((rows.response[:, None] - fitted) ** 2 / residual + np.log(2 * np.pi * residual))


def predict(
    design: Design, joint: Joint, data: pd.DataFrame | None, fresh: Collection[int], rng: np.random.Generator
) -> Array:
    """A new observation for each row, (rows, S). Terms in or within `fresh` get new levels."""
    if data is None:
        codes = {name: factor.codes[require_rows(design).cell] for name, factor in design.factors.items()}
        matrix = observed_matrix(design)
    else:
        codes, matrix = new_rows(design, data)
    refuse_too_many(joint.beta.shape[1], matrix.shape[0], "rows")
    values = matrix @ joint.beta
    for index in range(len(design.terms)):
        renewed = any(other == index or design.nested[index, other] for other in fresh)
        values += _effects_at(design, index, codes, joint, renewed, rng)
    return values + np.sqrt(joint.variances[design.parameters.residual]) * rng.standard_normal(values.shape)


def _effects_at(
    design: Design, index: int, codes: dict[str, Array], joint: Joint, renewed: bool, rng: np.random.Generator
) -> Array:
    """A term's effect in each row: from the posterior for an old level, from the prior for a new one."""
    term, spread = design.terms[index], np.sqrt(joint.variances[index])
    both = {
        name: np.concatenate([design.factors[name].codes[term.members], codes[name]]) for name in term.factors
    }
    free = [both[name] for name in term.factors if name not in term.sums_over]
    unit, members = group_rows(free, [int(column.max()) + 1 for column in free], len(free[0]))
    # A restricted term has a block of effects for each unit; an ordinary one has a block of one.
    shape = [len(design.factors[name].labels) for name in term.sums_over]
    place = (
        np.ravel_multi_index([both[name] for name in term.sums_over], shape) if shape else np.zeros_like(unit)
    )
    covariance: Array = np.ones((1, 1))
    for size in shape:
        covariance = np.kron(covariance, np.eye(size) - 1 / size)
    grid = covariance @ rng.standard_normal((len(members), len(covariance), len(spread))) * spread
    old, new = slice(term.size), slice(term.size, None)
    if not renewed and not shape:
        grid[unit[old], 0] = joint.effects[index]
    elif not renewed:
        for block in np.unique(unit[old]):
            levels = np.flatnonzero(unit[old] == block)
            seen = place[levels]
            gain = covariance[:, seen] @ np.linalg.pinv(covariance[np.ix_(seen, seen)], rcond=1e-10)
            grid[block] += gain @ (joint.effects[index][levels] - grid[block, seen])
    return grid[unit[new], place[new]]
