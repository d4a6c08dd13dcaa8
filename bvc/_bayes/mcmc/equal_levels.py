"""A smaller design with the same likelihood, where many levels of the largest grouping have equal rows.

Take m levels whose r reduced rows agree in X, in Z and in the residual's groups. An orthogonal change among
them gives one level for their mean, and m - 1 for contrasts, in which X and the other terms cancel. A second
one gathers the contrasts' responses in r levels. The rest have a response of zero, so all that they add to
the deviance is a log-determinant, which is that of any other contrast.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bvc._design.record import Design
from bvc._likelihood.assembly import leaf_term
from bvc._structures.covariances.independent import Independent
from bvc._support.arrays import Array, Matrix, scale_rows

# An optimisation, which the tests also switch off.
POOL_EQUAL_LEVELS = True
_SAME_WITHIN = 1e-11
_WORTH_A_SECOND_SYSTEM = 0.8  # of the levels left


@dataclass(frozen=True, eq=False)
class Pooled:
    """The smaller design, of which only the likelihood means anything.

    Attributes
    ----------
    terms : those of the pooled grouping
    levels, repeats : the levels whose log-determinants count again, and how many more times
    """

    design: Design
    terms: list[int]
    levels: Array
    repeats: Array


def pool_equal_levels(design: Design) -> Pooled | None:
    """None if that would gain too little. Leaves are pooled already."""
    if (
        not (POOL_EQUAL_LEVELS and design.terms)
        or design.formula.has_memberships
        or design.has_restricted_terms
    ):
        return None
    if leaf_term(design, range(len(design.terms))) is not None:
        return None
    largest = design.terms[int(design.sizes.argmax())]
    terms = [index for index, term in enumerate(design.terms) if term.name == largest.name]
    level_of = _level_of_rows(design, terms)
    by_level = np.argsort(level_of, kind="stable")
    starts = np.searchsorted(level_of[by_level], np.arange(largest.size + 1))
    lengths, rank = np.diff(starts), np.empty(len(level_of), dtype=int)
    rank[by_level] = np.arange(len(level_of)) - np.append(starts[:-1], 0)[level_of[by_level]]

    kind = _kinds(design, terms, level_of, rank, lengths)
    copies = np.bincount(kind)[kind]
    is_pooled = (copies > lengths + 2) & (lengths > 0)
    if np.where(is_pooled, (lengths + 1) / copies, 1.0).mean() > _WORTH_A_SECOND_SYSTEM:
        return None

    # Each part has the rows that it copies, the factor on X and the other terms, the level and the response.
    kept = np.flatnonzero(~np.append(is_pooled, False)[level_of])
    count, numbers = int((~is_pooled).sum()), np.append(np.cumsum(~is_pooled) - 1, 0)
    parts = [(kept, np.ones(len(kept)), numbers[level_of[kept]], design.y[kept])]
    partners = [np.searchsorted(kept, design.groups.partners[:, kept])]
    pooled = np.flatnonzero(is_pooled)[np.argsort(kind[is_pooled], kind="stable")]
    levels, repeats, first_row = [], [], len(kept)
    for equals in np.split(pooled, np.flatnonzero(np.diff(kind[pooled])) + 1):
        length = lengths[equals[0]]
        rows = by_level[starts[equals, None] + np.arange(length)]
        mean, root = design.y[rows].mean(axis=0), np.sqrt(len(equals))
        response = np.append(root * mean, np.linalg.qr(design.y[rows] - mean, mode="r"))
        copy, place = np.divmod(np.arange(len(response)), length)
        parts.append((rows[0, place], root * (copy == 0), count + copy, response))
        partners.append(first_row + length * copy + rank[design.groups.partners[:, rows[0, place]]])
        levels.append(count + 1)
        repeats.append(len(equals) - 1 - length)
        count, first_row = count + 1 + length, first_row + len(response)
    sources, factors, new_levels, y = map(np.concatenate, zip(*parts, strict=True))
    smaller = _on_new_rows(design, terms, sources, factors, new_levels, np.hstack(partners))
    return Pooled(replace(smaller, y=y), terms, np.array(levels), np.array(repeats, dtype=float))


def _level_of_rows(design: Design, terms: list[int]) -> Array:
    """-1 where the grouping's columns are zero for every trait of the row."""
    level_of = np.full(len(design.y), -1)
    for index in terms:
        entries = design.terms[index].incidence.tocoo()
        level_of[entries.row] = entries.col % design.terms[index].size
    return level_of[design.groups.partners].max(axis=0)


def _kinds(design: Design, terms: list[int], level_of: Array, rank: Array, lengths: Array) -> Array:
    """A number for each level, which equal levels share. Two random projections tell them apart."""
    rng, groups = np.random.default_rng(0), design.groups
    marks = rng.random((len(groups.counts), len(groups.partners), 2))[groups.group, groups.trait]
    marks += rank[groups.partners].T @ rng.random((len(groups.partners), 2)) / (1 + lengths.max())
    blocks = [(design.fixed.basis, 1)]
    blocks += [
        (term.incidence, term.size if index in terms else 1) for index, term in enumerate(design.terms)
    ]
    for columns, alike in blocks:
        weights = np.repeat(rng.standard_normal((columns.shape[1] // alike, 2)), alike, axis=0)
        values = columns @ weights
        marks += values / (np.abs(values).max() or 1.0)
    in_a_level = np.flatnonzero(level_of >= 0)
    weighted = marks[in_a_level] * rng.standard_normal((lengths.max(), 2))[rank[in_a_level]]
    first, second = (
        np.round(np.bincount(level_of[in_a_level], each, len(lengths)) / _SAME_WITHIN) for each in weighted.T
    )
    return np.unique(first + 1j * second, return_inverse=True)[1]


def _on_new_rows(
    design: Design, terms: list[int], sources: Array, factors: Array, levels: Array, partners: Array
) -> Design:
    def scaled(columns: Matrix) -> Matrix:
        rows = scale_rows(factors, columns[sources])
        if sparse.issparse(rows):
            rows.eliminate_zeros()
        return rows

    count, new_terms = int(levels.max()) + 1, []
    for index, term in enumerate(design.terms):
        if index in terms:
            entries = term.incidence[sources].tocoo()
            places = (entries.row, entries.col // term.size * count + levels[entries.row])
            incidence = sparse.csr_array((entries.data, places), (len(sources), count * len(term.within)))
            new_terms.append(
                replace(term, incidence=incidence, members=np.arange(count), among=Independent(count))
            )
        else:
            new_terms.append(replace(term, incidence=scaled(term.incidence)))
    old = design.groups
    groups = replace(old, group=old.group[sources], trait=old.trait[sources], partners=partners)
    fixed = replace(design.fixed, basis=scaled(design.fixed.basis))
    residual = replace(design.residual, groups=groups)
    return replace(design, terms=tuple(new_terms), fixed=fixed, residual=residual)
