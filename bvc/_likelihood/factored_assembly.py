"""Build the `FactoredSystem` of a design."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._design.record import Design
from bvc._design.related import ByMatrix, WithPrecision
from bvc._likelihood.bases import Bases, refuse_dense_entries, used_columns
from bvc._likelihood.factored_system import FactoredSystem, Shear
from bvc._likelihood.system import MAX_DENSE
from bvc._support.arrays import Array, Matrix, after_empty_columns, nonzero_entries, side_by_side
from bvc._support.errors import MethodError
from bvc._support.memory import remembered_or_refused

_MOST_ENTRIES = 2e8
# A pivot this far below a later variance would make L large, and its derivatives cancel.
_SMALL_PIVOT = 1e-2

Orders = tuple[tuple[int, ...], ...]


def pivot_orders(design: Design, variances: Array) -> Orders:
    """For each correlated term, its own order if that is safe, and else the largest remaining pivot first."""
    orders = []
    for places in design.parameters.matrices:
        if design.parameters.is_of_term[places[0, 0]]:
            rest, left, order = variances[places], list(range(len(places))), []
            while left:
                pivots = rest.diagonal()[left]
                order.append(
                    left.pop(0 if pivots[0] >= _SMALL_PIVOT * pivots.max() else int(pivots.argmax()))
                )
                if len(left) > 1 and (pivot := rest[order[-1], order[-1]]) > 0:
                    rest = rest - np.outer(rest[order[-1]], rest[order[-1]]) / pivot
                    rest[np.abs(rest) < 1e-13 * pivot] = 0.0
            orders.append(tuple(order))
    return () if all(list(order) == sorted(order) for order in orders) else tuple(orders)


def factored_system_of(design: Design, fixed: bool = True, orders: Orders = ()) -> FactoredSystem:
    """The system for all terms, with or without the coefficients. It is built once for a design."""
    terms, basis = range(len(design.terms)), design.fixed.basis if fixed else None
    key = ("factored system", fixed, orders)
    return remembered_or_refused(
        design.cache, key, lambda: build_factored(design, terms, basis, orders=orders)
    )


def build_factored(
    design: Design,
    terms: Sequence[int],
    fixed: Matrix | None,
    prior_rows: Matrix | None = None,
    orders: Orders = (),
) -> FactoredSystem:
    """The system for some of the terms and these fixed columns. Refuses one that is too large."""
    groups, one = design.groups, len(design.parameters)
    blocks = [
        *(used_columns(design.terms[index]) for index in terms),
        np.empty((len(design.y), 0)) if fixed is None else fixed,
    ]
    bases = Bases.of([design.terms[index] for index in terms], blocks[-1].shape[1])
    sizes = [design.terms[index].among.unknowns * len(design.terms[index].within) for index in terms]
    edges = np.cumsum([0, *sizes, blocks[-1].shape[1]]).tolist()
    *own_spans, fixed_span = (slice(start, stop) for start, stop in pairwise(edges))
    columns, spans = side_by_side(blocks, dense_up_to=20_000), dict(zip(terms, own_spans, strict=True))
    matrices = {}
    for number, index in enumerate(k for k, term in enumerate(design.terms) if term.within.is_correlated):
        places = design.parameters.matrices[number]
        if index in spans:
            matrices[index] = places[np.ix_(orders[number], orders[number])] if orders else places
    with_precision = {k: among for k in terms if isinstance(among := design.terms[k].among, WithPrecision)}
    refuse_dense_entries(
        sum(
            len(design.terms[k].within) * each.unknowns**2
            for k, each in with_precision.items()
            if isinstance(each, ByMatrix)
        )
    )
    scaled = {k: matrices.get(k, design.diagonal_places(k)) for k in with_precision}
    if prior_rows is not None:
        prior_rows = after_empty_columns(fixed_span.start, prior_rows)

    shape, traits = (groups.places.size + 1, one + 1, one + 1), np.arange(len(groups.partners))[:, None]
    pair = (
        np.broadcast_to(groups.group, groups.partners.shape),
        np.minimum(groups.trait, traits),
        np.maximum(groups.trait, traits),
    )
    entry_of = np.where(groups.places[pair] >= 0, np.ravel_multi_index(pair, groups.places.shape), -1)
    grams = bases.of_grams(_grams(columns, entry_of, groups.partners))
    grams += [] if prior_rows is None else [(shape[0] - 1, prior_rows.T @ prior_rows)]
    shear = shear_of(design, spans, matrices, scaled, edges[-1])
    parts, log_determinant = [sheared_entries(grams, shear, shape)], 0.0
    for index, among in with_precision.items():
        lower, count = sparse.tril(sparse.coo_array(among.precision), format="coo"), len(scaled[index])
        for first in range(spans[index].start, spans[index].stop, among.unknowns):
            parts.append(
                (np.full(lower.nnz, np.prod(shape) - 1), first + lower.row, first + lower.col, lower.data)
            )
        log_determinant += count * among.log_determinant
    keys, rows, cols, values = map(np.concatenate, zip(*parts, strict=True)) if with_precision else parts[0]

    # The right-hand sides need each product of an entry of R^-1 with one of T.
    for_sides = np.ix_(
        np.array([entry for entry, _ in grams]), np.union1d(shear.places, [one]), np.array([one])
    )
    used = np.union1d(keys, np.ravel_multi_index(for_sides, shape))
    by_key = np.argsort(keys, kind="stable")
    starts = np.append(np.searchsorted(keys[by_key], used), len(keys))
    variance_of = [
        np.repeat(
            np.where(index in scaled, -1, design.variances_of(index)), design.terms[index].among.unknowns
        )
        for index in terms
    ]
    variance_of.append(np.full(edges[-1] - edges[-2], -1))
    analysis = analysed(
        design, starts, rows[by_key], cols[by_key], values[by_key], np.concatenate(variance_of)
    )
    products = np.array(np.unravel_index(used, shape))
    return FactoredSystem(
        spans,
        fixed_span,
        matrices,
        columns,
        prior_rows,
        shear,
        entry_of,
        products,
        shape,
        analysis,
        bases,
        scaled,
        log_determinant,
    )


def analysed(design: Design, *entries: Array) -> _solver.Analysis:
    """The solver's analysis of these arrays. Refuses a system that is too large."""
    starts, rows, columns, values, variance_of = entries
    try:
        return _solver.analyse(starts, rows, columns, values, variance_of, MAX_DENSE)
    except _solver.TooLargeError as error:
        cause, remedy = "crossing ties", "The Gibbs sampler has no such limit."
        if design.formula.law:
            remedy = "Fit fewer levels or terms."
        if design.formula.related:
            cause, remedy = "relationships and crossing tie", "Fit fewer individuals, traits or terms."
        raise MethodError(
            f"This needs a dense matrix of order {error.width:,} or more (the effects that {cause} "
            f"together); the limit is {MAX_DENSE:,}. {remedy}"
        ) from None


def _grams(columns: Matrix, entry_of: Array, partners: Array) -> list[tuple[int, Matrix]]:
    """For each entry of R^-1, the sum of the products of M's rows that it weighs."""
    if entry_of.min() == entry_of.max():
        return [(int(entry_of[0, 0]), columns.T @ columns)]
    traits, rows = np.nonzero(entry_of >= 0)
    order = np.argsort(entry_of[traits, rows], kind="stable")
    entries, rows, others = entry_of[traits, rows][order], rows[order], partners[traits, rows][order]
    edges = [0, *np.flatnonzero(np.diff(entries)) + 1, len(entries)]
    return [(int(entries[a]), columns[rows[a:b]].T @ columns[others[a:b]]) for a, b in pairwise(edges)]


def shear_of(
    design: Design, spans: dict[int, slice], matrices: dict[int, Array], scaled: Iterable[int], size: int
) -> Shear:
    """The pattern of T."""
    unknowns = np.arange(size, dtype=np.int32)
    diagonal = np.full(size, len(design.parameters))
    for index in scaled:
        diagonal[spans[index]] = design.variances_of(index).repeat(design.terms[index].among.unknowns)
    parts = [(unknowns, unknowns, diagonal)]
    for index, places in matrices.items():
        of_column = unknowns[spans[index]].reshape(len(places), -1)[
            places.diagonal() - places.diagonal().min()
        ]
        for row in range(len(places)):
            parts += [
                (of_column[row], own, np.full(len(own), place))
                for own, place in zip(of_column[:row], places[row], strict=False)
            ]
    rows, targets, places = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(rows, kind="stable")
    return Shear(np.searchsorted(rows[order], np.arange(size + 1)), targets[order], places[order])


def sheared_entries(
    grams: list[tuple[int, Matrix]], shear: Shear, shape: tuple[int, int, int]
) -> tuple[Array, Array, Array, Array]:
    """The lower triangle of T' A T for every A: each entry's numbered product, row, column and value."""
    parts = []
    for entry, gram in grams:
        rows, columns, values = nonzero_entries(gram)
        parts.append((np.full(len(rows), entry), rows, columns, values))
    # A level's own effects meet in the pattern even without data, for their prediction errors.
    unknowns = np.arange(len(shear.starts) - 1)
    lengths = np.diff(shear.starts)
    longest = unknowns[lengths > 1]
    parts.append((np.full(len(longest), grams[0][0]), longest, longest, np.zeros(len(longest))))
    entries, rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    if (count := float(lengths[rows] @ lengths[columns])) > _MOST_ENTRIES:
        raise MethodError(
            f"This needs {count:,.0f} products of correlated effects; the limit is {_MOST_ENTRIES:,.0f}. "
            "Write || in place of | in the term with the most levels."
        )
    cell, left = shear.entries_of(rows)
    pair, right = shear.entries_of(columns[cell])
    kept = np.flatnonzero(shear.targets[left[pair]] >= shear.targets[right])
    cell, left, right = cell[pair[kept]], left[pair[kept]], right[kept]
    first, second = shear.places[left], shear.places[right]
    keys = np.ravel_multi_index((entries[cell], np.minimum(first, second), np.maximum(first, second)), shape)
    return keys, shear.targets[left], shear.targets[right], values[cell]
