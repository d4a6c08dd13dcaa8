"""The mixed-model equations of a structured design, in the form that the solver takes.

Each covariance matrix of a term is factored as G = L diag(d) L'. The columns Z L then have independent
effects of variances d, which the solver takes down to zero, so a singular G needs no inverse. With M = [Z X]
and T holding each L, the matrix is

    C = T' M' R^-1 M T + diag(1 / d).

Every entry is a sum of fixed numbers times a product of three: an entry of R^-1 and two of T. Those products
are the solver's coefficients. Two vectors hold their factors, and each ends with a 1: `inverses` has the
residual groups' inverse covariances, and `factors` has d and L at the places of the parameters.

A pedigree's unknowns have the precision A^-1, which is no diagonal. For such a *scaled* term T holds
L diag(d)^(1/2), and A^-1 joins the fixed numbers with a coefficient of 1. A matrix is either taken so too, or
has independent unknowns, which `bases` takes to its levels.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bvc import _solver
from bvc._likelihood.bases import Bases
from bvc._support import covariances
from bvc._support.arrays import Array, Matrix, group_rows, indicators, side_by_side


@dataclass(frozen=True, eq=False)
class Shear:
    """T by rows: row i has, from starts[i] to starts[i + 1], `factors[places]` in the columns `targets`."""

    starts: Array
    targets: Array
    places: Array

    def entries_of(self, rows: Array) -> tuple[Array, Array]:
        """Every entry of each of these rows: which of `rows` it belongs to, and its own number."""
        lengths = np.diff(self.starts)[rows]
        owners = np.repeat(np.arange(len(rows)), lengths)
        return owners, np.arange(len(owners)) + (self.starts[rows] - np.cumsum(lengths) + lengths)[owners]


@dataclass(frozen=True, eq=False)
class Sides:
    """The right-hand sides: coefficient `products[e]` adds value e at `places[e]`; past the unknowns is y'y.

    The values are `weights` times [y, then y times its partner for each trait, then 1].
    """

    products: Array
    places: Array
    weights: Matrix


@dataclass(frozen=True, eq=False)
class FactoredSystem:
    """All that depends on neither the parameters nor the response.

    Attributes
    ----------
    spans, fixed : the unknowns of each term, and those that are coefficients
    matrices : for each correlated term, the places of G's entries, in the order in which it is factored
    columns, prior_rows : M, and the rows of a prior on the coefficients
    entry_of : for each trait and reduced row, the place in `inverses` of their entry, or -1, (T, n')
    products : for each coefficient, its place in `inverses` and its two in `factors`, (3, J)
    shape : the lengths of `inverses` and, twice, of `factors`
    scaled : for each such term, the places of its entries as in `matrices`; -1 if uncorrelated
    log_prior_determinant : what those terms' covariances among levels add to log |V|
    """

    spans: dict[int, slice]
    fixed: slice
    matrices: dict[int, Array]
    columns: Matrix
    prior_rows: Matrix | None
    shear: Shear
    entry_of: Array
    products: Array
    shape: tuple[int, int, int]
    analysis: _solver.Analysis
    bases: Bases
    scaled: dict[int, Array]
    log_prior_determinant: float

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of a factorisation and a solve."""
        return self.analysis.cost + self.bases.cost

    @cached_property
    def scalings(self) -> Array:
        """The scaled terms' places in `factors`, the pivots' last; and each one's pivot, (2, m)."""
        return scaling_places(self.scaled.values())

    def entries(self, factors: Array) -> Array:
        """The entries of T, at the places of `factors`."""
        if not self.scaled:
            return factors
        (places, pivots), entries = self.scalings, factors.copy()
        entries[..., places] = np.where(places == pivots, 1.0, factors[..., places])
        entries[..., places] *= np.sqrt(factors[..., pivots])
        return entries

    def mixed(self, roots: dict[int, Array], factors: Array, values: Array, transposed: bool) -> Array:
        """T, or T', times values (..., unknowns, r). `roots` and `factors` may have those first axes too."""
        mixed = values.copy()
        for term in {*roots, *self.scaled}:
            root = roots.get(term)
            if term in self.scaled:
                sds = np.sqrt(factors[..., None, np.sort(self.scaled[term].diagonal())])
                root = sds * (np.eye(sds.shape[-1]) if root is None else root)
            assert root is not None
            own = values[..., self.spans[term], :]
            by_column = own.reshape(*root.shape[:-1], -1)
            mixed[..., self.spans[term], :] = (
                (root.swapaxes(-1, -2) if transposed else root) @ by_column
            ).reshape(own.shape)
        return mixed

    @cached_property
    def totals(self) -> Matrix:
        """M', kept because scipy builds a new object for each transpose."""
        return self.columns.T

    @cached_property
    def gatherers(self) -> list[Matrix]:
        """For each row of `products`, the matrix that sums over the coefficients with the same place."""
        return [side_by_side([indicators(*each)]) for each in zip(self.products, self.shape, strict=True)]

    def factors(self, variances: Array) -> Array:
        """The vector of that name, from parameters (..., P)."""
        factors = with_one(variances)
        for places in self.matrices.values():
            lower, pivots = covariances.factor(variances[..., places])
            below = np.tri(len(places), k=-1, dtype=bool)
            factors[..., places[below]], factors[..., places.diagonal()] = lower[..., below], pivots
        return factors

    def lower(self, term: int, factors: Array) -> Array:
        """A term's L, in the order in which it is factored, (..., q, q)."""
        order = len(self.matrices[term])
        return factors[..., self.matrices[term]] * np.tri(order, k=-1) + np.eye(order)

    def roots(self, factors: Array) -> dict[int, Array]:
        """Each correlated term's L, with its rows and columns in the term's own order."""
        back = {term: np.argsort(places.diagonal()) for term, places in self.matrices.items()}
        return {term: self.lower(term, factors)[..., order[:, None], order] for term, order in back.items()}

    def coefficients(self, inverses: Array, factors: Array) -> Array:
        """The solver's, from the groups' inverse covariances (..., G, T, T) and `factors`."""
        entry, first, second = self.products
        flat = with_one(inverses.reshape(*inverses.shape[:-3], -1))
        entries = self.entries(factors)
        return flat[..., entry] * entries[..., first] * entries[..., second]

    def _product_numbers(self, entry: Array, place: Array) -> Array:
        """The coefficients that are one entry of R^-1 times one of T."""
        wanted = np.ravel_multi_index((entry, place, np.full_like(place, self.shape[2] - 1)), self.shape)
        return np.searchsorted(np.ravel_multi_index(tuple(self.products), self.shape), wanted)

    def right_sides(self, partners: Array, response: Array, prior_values: Array | None = None) -> Matrix:
        """Each coefficient's part of T' M' R^-1 y, and last of y' R^-1 y; (J, unknowns + 1)."""
        size, (constant, one, _) = self.analysis.size, np.array(self.shape) - 1
        unknowns, targets = (
            np.arange(size).repeat(np.diff(self.shear.starts)),
            np.append(self.shear.targets, size),
        )
        places, parts = np.append(self.shear.places, one), []
        for entry in np.unique(self.entry_of[self.entry_of >= 0]):
            weighted = (response[partners] * (self.entry_of == entry)).sum(axis=0)
            totals = self.bases.to_unknowns(self.totals @ weighted)
            values = np.append(totals[unknowns], response @ weighted)
            met = np.flatnonzero(values)  # a residual group's rows meet few of the unknowns
            parts.append(
                (values[met], self._product_numbers(np.full_like(met, entry), places[met]), targets[met])
            )
        if self.prior_rows is not None and prior_values is not None:
            values = np.append(self.prior_rows.T @ prior_values, prior_values @ prior_values)
            product = self._product_numbers(np.array([constant]), np.array([one]))
            parts.append((values, product.repeat(size + 1), np.arange(size + 1)))
        values, *entries = map(np.concatenate, zip(*parts, strict=True))
        sides = sparse.csr_array((values, tuple(entries)), shape=(self.products.shape[1], size + 1))
        sides.eliminate_zeros()
        return sides

    def sides(self, partners: Array, prior_values: Array | None = None) -> Sides:
        """The map from any response to `right_sides`, for a system without `bases`."""
        cells, rows, size = sparse.coo_array(self.columns), partners.shape[1], self.analysis.size
        owners, entries = self.shear.entries_of(cells.col)
        row, (constant, one, _) = cells.row[owners], np.array(self.shape) - 1
        # Each part holds places in `inverses`, in `factors` and among the unknowns; then columns and weights.
        parts: list[tuple[ArrayLike, ...]] = []
        for trait, (entry_of, partner) in enumerate(zip(self.entry_of, partners, strict=True)):
            sheared = (self.shear.places[entries], self.shear.targets[entries])
            parts.append((entry_of[row], *sheared, partner[row], cells.data[owners]))
            parts.append((entry_of, one, size, (1 + trait) * rows + np.arange(rows), 1.0))
        last = (1 + len(partners)) * rows
        if self.prior_rows is not None and prior_values is not None:
            values = np.append(self.prior_rows.T @ prior_values, prior_values @ prior_values)[
                self.fixed.start :
            ]
            parts.append((constant, one, np.arange(self.fixed.start, size + 1), last, values))
        fields = [
            np.concatenate(field)
            for field in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        ]
        entry, factor, place, column, weight = (field[fields[0] >= 0] for field in fields)
        product = self._product_numbers(entry, factor)
        number, members = group_rows([product, place], [self.products.shape[1], size + 1], len(product))
        weights = sparse.csr_array((weight, (number, column)), shape=(len(members), last + 1))
        return Sides(product[members], place[members], weights)


def scaling_places(matrices: Iterable[Array]) -> Array:
    """`FactoredSystem.scalings`, from the places of each scaled term."""
    pairs = [
        (row == column, places[row, column], places[column, column])
        for places in matrices
        for row, column in np.argwhere(np.tril(places >= 0))
    ]
    return np.array(sorted(pairs), dtype=np.int64).reshape(-1, 3).T[1:].copy()


def with_one(values: Array) -> Array:
    """A copy with a 1 appended along the last axis."""
    return np.concatenate([values, np.ones((*values.shape[:-1], 1))], axis=-1)
