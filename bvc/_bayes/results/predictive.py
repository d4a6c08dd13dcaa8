"""Posterior predictive draws, for levels old and new."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bvc._bayes.draws.records import LARGEST_RESULT
from bvc._design.assembly.memberships import member_labels, membership_matrix, refuse_absent
from bvc._design.record import Design
from bvc._design.rows.new_rows import new_rows
from bvc._design.rows.observations import RowTerms, observed_rows
from bvc._design.simulation import term_covariance
from bvc._support.arrays import Array, group_rows
from bvc._support.covariances import root
from bvc._support.errors import MethodError

_NUMBERS_AT_ONCE = 2_000_000
_FEWEST_DRAWS_AT_ONCE = 16  # each piece finds the rows' levels anew


@dataclass(frozen=True)
class Joint:
    """S joint draws in the user's units: parameters (P, S), beta (p, S), each term's effects (q d, S)."""

    variances: Array
    beta: Array
    effects: list[Array]


def refuse_too_many(draws: int, width: int, what: str) -> None:
    """Refuse an array of draws that would not fit in memory."""
    if draws * width > LARGEST_RESULT:
        raise MethodError(
            f"{draws:,} draws of {width:,} {what} are more than the limit of {LARGEST_RESULT:,} numbers. "
            "Ask for fewer draws."
        )


def _in_pieces(compute: Callable[[Joint], Array], joint: Joint, shape: tuple[int, ...]) -> Array:
    """An array (*shape, S), from a few draws at a time, so that no temporary is as large as it."""
    draws, width = joint.beta.shape[1], max(math.prod(shape), sum(map(len, joint.effects)))
    step, result = max(_NUMBERS_AT_ONCE // width, _FEWEST_DRAWS_AT_ONCE), np.empty((*shape, draws), order="F")
    for piece in (slice(start, start + step) for start in range(0, draws, step)):
        effects = [each[:, piece] for each in joint.effects]
        result[..., piece] = compute(Joint(joint.variances[:, piece], joint.beta[:, piece], effects))
    return result


def predict(
    design: Design, joint: Joint, data: pd.DataFrame | None, fresh: Collection[int], rng: np.random.Generator
) -> Array:
    """A new observation for each row, (traits, rows, S). Groupings in or within `fresh` get new levels."""
    rows = observed_rows(design) if data is None else new_rows(design, data)
    refuse_too_many(joint.beta.shape[1], rows.matrix.shape[0] * len(design.traits), "rows")
    shape = (len(design.traits), rows.matrix.shape[0])
    return _in_pieces(partial(_observations, design, rows, fresh, rng), joint, shape)


def _observations(
    design: Design, rows: RowTerms, fresh: Collection[int], rng: np.random.Generator, joint: Joint
) -> Array:
    values = rows.fixed_values(design, joint.beta)
    for index, term in enumerate(design.terms):
        renewed = any(design.terms[other].name == term.name or design.nested[index, other] for other in fresh)
        if term.memberships is not None:
            effects = _members_at(design, index, rows, joint, renewed, rng)
        else:
            draw = _restricted_at if term.sums_over else _columns_at
            effects = draw(design, index, rows.codes, joint, renewed, rng)
        rows.add_effects(design, index, effects, values)
    return rows.observe(design, values, joint.variances, rng)


def _members_at(
    design: Design, index: int, rows: RowTerms, joint: Joint, renewed: bool, rng: np.random.Generator
) -> Array:
    """As `_columns_at`, for related levels and for overlays."""
    term, bar, draws = design.terms[index], design.formula.random[index], joint.beta.shape[1]
    assert term.labels is not None
    labels, numbers = member_labels(bar, rows.codes, rows.labels or design.coding.levels)
    places, count = term.labels.find(labels), len(term.within)
    if term.related and not renewed:
        refuse_absent(term.name, labels.texts[places < 0], term.related.known)
    effects, is_new = joint.effects[index].reshape(count, term.size, draws)[:, places], (places < 0) | renewed
    normals = rng.standard_normal(effects[:, is_new].shape)
    if term.related and renewed:
        normals *= np.sqrt(term.related.nominal_variances.mean())
        for column in normals:
            column[places >= 0] = term.related.draw(rng, draws)[places[places >= 0]]
    roots = term.within.to_formula @ root(term_covariance(design, index, joint.variances.T))
    effects[:, is_new] = np.einsum("sab,bls->als", roots, normals)
    memberships = membership_matrix(bar, numbers, len(labels))
    return np.array([memberships @ column for column in effects])


def _columns_at(
    design: Design, index: int, codes: dict[str, Array], joint: Joint, renewed: bool, rng: np.random.Generator
) -> Array:
    """Each row's effects, (q, rows, S): from the posterior for an old level, from the prior for a new one."""
    term, draws = design.terms[index], joint.beta.shape[1]
    both = [np.concatenate([design.factors[name].codes[term.members], codes[name]]) for name in term.factors]
    level, members = group_rows(both, [int(column.max()) + 1 for column in both], len(both[0]))
    wanted, level_of_row = np.unique(level[term.size :], return_inverse=True)
    old = np.full(len(members), -1)
    old[level[: term.size]] = -1 if renewed else np.arange(term.size)
    effects, is_new = joint.effects[index].reshape(-1, term.size, draws)[:, old[wanted]], old[wanted] < 0
    roots = term.within.to_formula @ root(term_covariance(design, index, joint.variances.T))
    effects[:, is_new] = np.einsum("sab,bls->als", roots, rng.standard_normal(effects[:, is_new].shape))
    return effects[:, level_of_row]


def _restricted_at(
    design: Design, index: int, codes: dict[str, Array], joint: Joint, renewed: bool, rng: np.random.Generator
) -> Array:
    """As `_columns_at`, for a restricted term."""
    term, spread = design.terms[index], np.sqrt(joint.variances[design.parameters.of_term(index)])
    both = {
        name: np.concatenate([design.factors[name].codes[term.members], codes[name]]) for name in term.factors
    }
    free = [both[name] for name in term.factors if name not in term.sums_over]
    unit, members = group_rows(free, [int(column.max()) + 1 for column in free], len(free[0]))
    # It has a block of effects for each unit.
    shape = [len(design.factors[name].labels) for name in term.sums_over]
    place = np.ravel_multi_index([both[name] for name in term.sums_over], shape)
    covariance: Array = np.ones((1, 1))
    for size in shape:
        covariance = np.kron(covariance, np.eye(size) - 1 / size)
    grid = covariance @ rng.standard_normal((len(members), len(covariance), len(spread))) * spread
    old, new = slice(term.size), slice(term.size, None)
    if not renewed:
        for block in np.unique(unit[old]):
            levels = np.flatnonzero(unit[old] == block)
            seen = place[levels]
            gain = covariance[:, seen] @ np.linalg.pinv(covariance[np.ix_(seen, seen)], rcond=1e-10)
            grid[block] += gain @ (joint.effects[index][levels] - grid[block, seen])
    return grid[None, unit[new], place[new]]
