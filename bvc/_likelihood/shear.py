"""T, which takes the solver's unknowns to the terms' effects.

Each covariance matrix of a term is factored as G = L diag(d) L'. The columns Z L then have independent
effects of variances d, which the solver takes down to zero, so a singular G needs no inverse. T holds each L.

A pedigree's unknowns have the precision A^-1, which is no diagonal. For such a *scaled* term T holds
L diag(d)^(1/2), and the unknowns have no variance of their own.

The vector `factors` has d and L at the places of the parameters, and ends with a 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._design.record import Design
from bvc._support import covariances
from bvc._support.arrays import Array

# A pivot this far below a later variance would make L large, and its derivatives cancel.
_SMALL_PIVOT = 1e-2

Orders = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Shear:
    """T has `entries(factors)[places]` in these `rows`, which ascend, and the columns `targets`.

    Attributes
    ----------
    spans : the unknowns of each term
    matrices : for each correlated term, the places of G's entries, in the order in which it is factored
    scaled : the same for each scaled term; -1 where it has no covariance
    """

    rows: Array
    targets: Array
    places: Array
    spans: dict[int, slice]
    matrices: dict[int, Array]
    scaled: dict[int, Array]

    @classmethod
    def of(
        cls, design: Design, spans: dict[int, slice], size: int, scaled: list[int], orders: Orders
    ) -> Shear:
        """For `size` unknowns. `orders` are those of `pivot_orders`."""
        correlated = [index for index, term in enumerate(design.terms) if term.within.is_correlated]
        matrices = {index: design.places_of(index) for index in correlated if index in spans}
        for index, pivots in zip(correlated, orders, strict=False):
            if index in matrices:
                matrices[index] = matrices[index][np.ix_(pivots, pivots)]
        unknowns, diagonal = np.arange(size, dtype=np.int32), np.full(size, len(design.parameters))
        for index in scaled:
            diagonal[spans[index]] = design.variances_of(index).repeat(design.terms[index].among.unknowns)
        parts = [(unknowns, unknowns, diagonal)]
        for index, places in matrices.items():
            of_column = unknowns[spans[index]].reshape(len(places), -1)[places.diagonal() - places.min()]
            for row, column in zip(*np.tril_indices(len(places), -1), strict=True):
                parts.append(
                    (of_column[row], of_column[column], np.full(of_column.shape[1], places[row, column]))
                )
        rows, targets, places = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        of_scaled = {index: matrices.get(index, design.places_of(index)) for index in scaled}
        return cls(rows[order], targets[order], places[order], spans, matrices, of_scaled)

    @property
    def is_identity(self) -> bool:
        """Whether the unknowns are the effects."""
        return not (self.matrices or self.scaled)

    @cached_property
    def lengths(self) -> Array:
        """The number of entries in each row."""
        return np.bincount(self.rows)

    def entries_of(self, rows: Array) -> tuple[Array, Array]:
        """Every entry of each of these rows: which of `rows` it belongs to, and its own number."""
        lengths, starts = self.lengths[rows], (np.cumsum(self.lengths) - self.lengths)[rows]
        owners = np.repeat(np.arange(len(rows)), lengths)
        return owners, np.arange(len(owners)) + (starts - np.cumsum(lengths) + lengths)[owners]

    @cached_property
    def scalings(self) -> Array:
        """The scaled terms' places in `factors`, the pivots' last; and each one's pivot, (2, m)."""
        pairs = [
            (row == column, places[row, column], places[column, column])
            for places in self.scaled.values()
            for row, column in np.argwhere(np.tril(places >= 0))
        ]
        return np.array(sorted(pairs), dtype=np.int64).reshape(-1, 3).T[1:].copy()

    def factors(self, variances: Array) -> Array:
        """The vector of that name, from parameters (..., P)."""
        factors = with_one(variances)
        for places in self.matrices.values():
            lower, pivots = covariances.factor(variances[..., places])
            below = np.tri(len(places), k=-1, dtype=bool)
            factors[..., places[below]], factors[..., places.diagonal()] = lower[..., below], pivots
        return factors

    def entries(self, factors: Array) -> Array:
        """The entries of T, at the places of `factors`."""
        if not self.scaled:
            return factors
        (places, pivots), entries = self.scalings, factors.copy()
        entries[..., places] = np.where(places == pivots, 1.0, factors[..., places])
        entries[..., places] *= np.sqrt(factors[..., pivots])
        return entries

    def lower(self, term: int, factors: Array) -> Array:
        """A term's L, in the order in which it is factored, (..., q, q)."""
        order = len(self.matrices[term])
        return factors[..., self.matrices[term]] * np.tri(order, k=-1) + np.eye(order)

    def roots(self, factors: Array) -> dict[int, Array]:
        """Each correlated term's L, with its rows and columns in the term's own order."""
        back = {term: np.argsort(places.diagonal()) for term, places in self.matrices.items()}
        return {term: self.lower(term, factors)[..., order[:, None], order] for term, order in back.items()}

    def blocks(self, roots: dict[int, Array], factors: Array) -> dict[int, Array]:
        """What T holds for one level of each term, where that is not the identity, (..., q, q)."""
        blocks = dict(roots)
        for term, places in self.scaled.items():
            blocks[term] = roots.get(term, np.eye(len(places))) * np.sqrt(
                factors[..., None, np.sort(places.diagonal())]
            )
        return blocks

    def times(self, blocks: dict[int, Array], values: Array, transposed: bool = False) -> Array:
        """T, or T', times values (..., unknowns, r). The `blocks` may have those first axes too."""
        product = values.copy() if blocks else values
        for term, block in blocks.items():
            part = values[..., self.spans[term], :]
            by_column = (block.swapaxes(-1, -2) if transposed else block) @ part.reshape(
                *block.shape[:-1], -1
            )
            product[..., self.spans[term], :] = by_column.reshape(part.shape)
        return product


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


def with_one(values: Array) -> Array:
    """A copy with a 1 appended along the last axis."""
    extended = np.ones((*values.shape[:-1], values.shape[-1] + 1), dtype=values.dtype)
    extended[..., :-1] = values
    return extended
