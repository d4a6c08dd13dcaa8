"""The order of elimination, and where its sparse head ends and its dense tail begins."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from bvc._support.arrays import Array, Matrix

# LAPACK's fixed cost outweighs its speed on a narrower tail.
NARROWEST_TAIL = 16
_ORDERED_BY_DEGREE_UP_TO = 24
_ESTIMATED_FROM = 2_000
_FEWEST_LINKS = 10
_MANY_LINKS = 1_000_000
_CUBED_ORDER_PER_NANOSECOND = 130


def unavoidable_tail(size: int, rows: Array, columns: Array) -> int:
    """A low estimate of the tail under any order, if the unknowns are linked as if at random; else 0.

    To order such a matrix takes long, and gains little: with k links each, all but about 2.5 log(k) / k of
    the unknowns end in the tail. It is known by a walk among the unknowns of about equal degree, which
    then soon forgets its start.
    """
    if size < _ESTIMATED_FROM:
        return 0
    degrees = _degrees(size, rows, columns)
    if not (degrees >= _FEWEST_LINKS).any():
        return 0
    is_typical = (degrees >= _FEWEST_LINKS) & (degrees <= 2 * np.median(degrees[degrees >= _FEWEST_LINKS]))
    among = is_typical[rows] & is_typical[columns]
    links = sparse.csr_array((np.ones(among.sum()), (rows[among], columns[among])), shape=(size, size))
    degrees = _degrees(size, rows[among], columns[among])
    if not degrees.any():
        return 0
    values, lengths = np.random.default_rng(0).standard_normal(size), []
    for _ in range(12):
        values = (links @ values + links.T @ values) / np.maximum(degrees, 1)
        values -= np.average(values, weights=degrees)
        lengths.append(np.sqrt(degrees @ values**2))
    typical = np.median(degrees[degrees > 0])
    forgets_fast = lengths[-1] <= 0.7 * lengths[-2] and typical >= _FEWEST_LINKS
    return int(forgets_fast * np.count_nonzero(degrees) * (1 - 3.5 * np.log(typical) / typical))


def _degrees(size: int, rows: Array, columns: Array) -> Array:
    return np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)


def minimum_degree(size: int, rows: Array, columns: Array, least_tail: int = 0) -> Array:
    """An order of the unknowns with little fill, from the places of the entries below the diagonal."""
    degrees = _degrees(size, rows, columns)
    by_degree = np.argsort(degrees, kind="stable")
    if size <= _ORDERED_BY_DEGREE_UP_TO or len(rows) > size**2 / 8 or least_tail > 0.9 * size:
        return by_degree
    # An unknown that meets very many others goes last anyway, and would make the search quadratic.
    crowded = degrees > min(10 * np.sqrt(size), size / 2)
    if len(rows) > _MANY_LINKS:
        crowded |= degrees > 10 * np.median(degrees)
    searched = by_degree[: size - crowded.sum()]
    among = ~(crowded[rows] | crowded[columns])
    if not among.any():
        return by_degree
    number = np.argsort(by_degree).astype(np.int32)
    graph = _dominant_matrix(len(searched), number[rows[among]], number[columns[among]])
    # SuperLU offers its multiple minimum degree only with a factorisation, so this one drops everything.
    options = {"SymmetricMode": True}
    dropped = spilu(
        graph, drop_tol=0.9, fill_factor=1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options
    )
    return np.concatenate([searched[np.argsort(dropped.perm_c)], by_degree[len(searched) :]])


def _dominant_matrix(size: int, rows: Array, columns: Array) -> Matrix:
    diagonal = np.arange(size, dtype=np.int32)
    values = np.concatenate([np.full(2 * len(rows), 0.1 / size), np.ones(size)])
    places = (np.concatenate([rows, columns, diagonal]), np.concatenate([columns, rows, diagonal]))
    return sparse.csc_array((values, places), shape=(size, size))


def head_cost(counts: Array) -> Array:
    """Roughly the nanoseconds to eliminate each column, from its number of entries below the diagonal."""
    return 6.0 + 3.0 * counts + 0.4 * counts.astype(float) ** 2


def cholesky_cost(order: Array | int) -> Array | float:
    """Roughly the nanoseconds that LAPACK takes to factor a large matrix of this order."""
    return order**3.0 / _CUBED_ORDER_PER_NANOSECOND


def cholesky_order(cost: float) -> float:
    """The order whose `cholesky_cost` this is."""
    return float(np.cbrt(_CUBED_ORDER_PER_NANOSECOND * cost))


def tail_cost(width: Array) -> Array:
    """Roughly the nanoseconds to assemble and factor a dense matrix of this order."""
    return np.where(width > 0, 300.0 + 30.0 * width + 1.5 * width**2.0 + cholesky_cost(width), 0.0)


def cheapest_head(counts: Array, widest_tail: int) -> tuple[int, float]:
    """How many columns to eliminate one by one before LAPACK takes over, and the cost of it all."""
    if len(counts) < NARROWEST_TAIL:
        return len(counts), float(head_cost(counts).sum())
    widths = np.arange(len(counts), -1, -1)
    costs = np.concatenate([[0.0], np.cumsum(head_cost(counts))]) + tail_cost(widths)
    allowed = (widths == 0) | ((widths >= NARROWEST_TAIL) & (widths <= widest_tail))
    head = int(np.argmin(np.where(allowed, costs, np.inf)))
    return head, float(costs[head])
