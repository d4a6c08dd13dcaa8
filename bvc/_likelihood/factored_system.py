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

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bvc import _solver
from bvc._design.record import Design
from bvc._design.related import ByMatrix, WithPrecision
from bvc._likelihood.bases import Bases, refuse_dense_entries, used_columns
from bvc._likelihood.system import MAX_DENSE
from bvc._support import covariances
from bvc._support.arrays import Array, Matrix, group_rows, indicators, side_by_side
from bvc._support.errors import MethodError

_MOST_ENTRIES = 2e8
# A pivot this far below a later variance would make L large, and its derivatives cancel.
_SMALL_PIVOT = 1e-2

Orders = tuple[tuple[int, ...], ...]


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
    family: _solver.Family
    bases: Bases
    scaled: dict[int, Array]
    log_prior_determinant: float

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of a factorisation and a solve."""
        return self.family.cost + self.bases.cost

    @cached_property
    def scalings(self) -> Array:
        """The scaled terms' places in `factors`, the pivots' last; and each one's pivot, (2, m)."""
        pairs = [
            (row == column, places[row, column], places[column, column])
            for places in self.scaled.values()
            for row, column in np.argwhere(np.tril(places >= 0))
        ]
        return np.array(sorted(pairs), dtype=np.int64).reshape(-1, 3).T[1:].copy()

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
        size, (constant, one, _) = self.family.size, np.array(self.shape) - 1
        unknowns, targets = (
            np.arange(size).repeat(np.diff(self.shear.starts)),
            np.append(self.shear.targets, size),
        )
        places, parts = np.append(self.shear.places, one), []
        for entry in np.unique(self.entry_of[self.entry_of >= 0]):
            weighted = (response[partners] * (self.entry_of == entry)).sum(axis=0)
            totals = self.bases.to_unknowns(self.totals @ weighted)
            products = self._product_numbers(np.full_like(places, entry), places)
            parts.append((np.append(totals[unknowns], response @ weighted), products, targets))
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
        cells, rows, size = sparse.coo_array(self.columns), partners.shape[1], self.family.size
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


def with_one(values: Array) -> Array:
    """A copy with a 1 appended along the last axis."""
    return np.concatenate([values, np.ones((*values.shape[:-1], 1))], axis=-1)


def pivot_orders(design: Design, variances: Array) -> Orders:
    """For each correlated term, its own order if that is safe, and else the largest remaining pivot first."""
    orders = []
    for places in design.parameters.matrices:
        if places[0, 0] < design.parameters.residual:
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
    key = ("factored system", fixed, orders)
    if key not in design.cache:
        try:
            basis = design.fixed.basis if fixed else None
            design.cache[key] = build_factored(design, range(len(design.terms)), basis, orders=orders)
        except MethodError as error:
            design.cache[key] = str(error)
    if isinstance(design.cache[key], str):
        raise MethodError(design.cache[key])
    return cast(FactoredSystem, design.cache[key])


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
    scaled = {k: matrices.get(k, np.diag(design.variances_of(k) + 1) - 1) for k in with_precision}
    if prior_rows is not None:
        before = sparse.csr_array((prior_rows.shape[0], fixed_span.start))
        prior_rows = sparse.hstack([before, sparse.csr_array(prior_rows)], format="csr")

    shape, traits = (groups.places.size + 1, one + 1, one + 1), np.arange(len(groups.partners))[:, None]
    pair = (
        np.broadcast_to(groups.group, groups.partners.shape),
        np.minimum(groups.trait, traits),
        np.maximum(groups.trait, traits),
    )
    entry_of = np.where(groups.places[pair] >= 0, np.ravel_multi_index(pair, groups.places.shape), -1)
    grams = bases.of_grams(_grams(columns, entry_of, groups.partners))
    grams += [] if prior_rows is None else [(shape[0] - 1, prior_rows.T @ prior_rows)]
    shear = _shear(design, spans, matrices, edges[-1])
    parts, log_determinant = [_sheared_entries(grams, shear, shape)], 0.0
    for index, among in with_precision.items():
        lower, count = sparse.tril(among.precision, format="coo"), len(scaled[index])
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
    try:
        family = _solver.analyse(
            starts, rows[by_key], cols[by_key], values[by_key], np.concatenate(variance_of), MAX_DENSE
        )
    except _solver.TooLargeError as error:
        cause, remedy = "crossing ties", "The Gibbs sampler has no such limit."
        if design.formula.related:
            cause, remedy = "relationships and crossing tie", "Fit fewer individuals, traits or terms."
        raise MethodError(
            f"This needs a dense matrix of order {error.width:,} or more (the effects that {cause} "
            f"together); the limit is {MAX_DENSE:,}. {remedy}"
        ) from None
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
        family,
        bases,
        scaled,
        log_determinant,
    )


def _grams(columns: Matrix, entry_of: Array, partners: Array) -> list[tuple[int, Matrix]]:
    """For each entry of R^-1, the sum of the products of M's rows that it weighs."""
    if entry_of.min() == entry_of.max():
        return [(int(entry_of[0, 0]), columns.T @ columns)]
    traits, rows = np.nonzero(entry_of >= 0)
    order = np.argsort(entry_of[traits, rows], kind="stable")
    entries, rows, others = entry_of[traits, rows][order], rows[order], partners[traits, rows][order]
    edges = [0, *np.flatnonzero(np.diff(entries)) + 1, len(entries)]
    return [(int(entries[a]), columns[rows[a:b]].T @ columns[others[a:b]]) for a, b in pairwise(edges)]


def _shear(design: Design, spans: dict[int, slice], matrices: dict[int, Array], size: int) -> Shear:
    unknowns = np.arange(size, dtype=np.int32)
    diagonal = np.full(size, len(design.parameters))
    for index, span in spans.items():
        if isinstance(among := design.terms[index].among, WithPrecision):
            diagonal[span] = design.variances_of(index).repeat(among.unknowns)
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


def _sheared_entries(
    grams: list[tuple[int, Matrix]], shear: Shear, shape: tuple[int, int, int]
) -> tuple[Array, Array, Array, Array]:
    """The lower triangle of T' A T for every A: each entry's numbered product, row, column and value."""
    parts = []
    for entry, gram in grams:
        if isinstance(gram, np.ndarray):
            rows, columns = np.nonzero(gram)
            values = gram[rows, columns]
        else:
            rows, columns, values = (cells := gram.tocoo()).row, cells.col, cells.data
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
