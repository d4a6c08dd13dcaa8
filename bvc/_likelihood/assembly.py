"""Build the `System` of a design."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._design.assembly.fixed_part import LARGE_FROM
from bvc._design.record import Design
from bvc._likelihood.bases import Bases, refuse_dense_entries
from bvc._likelihood.shear import Orders, Shear
from bvc._likelihood.system import System
from bvc._solver.ordering import cholesky_order, unavoidable_tail
from bvc._structures.covariances.by_group import ByGroup
from bvc._structures.covariances.homogeneous import Homogeneous
from bvc._structures.covariances.leaves import Leaves
from bvc._structures.covariances.residual import Entries, ResidualCovariance, Strata
from bvc._support.arrays import Array, Matrix, after_empty_columns, side_by_side
from bvc._support.errors import MethodError
from bvc._support.memory import once_per_layout

MAX_DENSE = 8_000
MAX_PAIRS = 1e8
FEW_LEVELS, MOST_BORDER_ENTRIES = 40, 3e7
_MOST_ENTRIES = 2e8
_PAIRS_LOOKED_AT = 2e7
# An optimisation, which the tests also switch off.
POOL_LEAVES = True

# From the columns on the unknowns to a residual that is not the design's own.
OtherResidual = Callable[[Matrix], ResidualCovariance]


def system_of(design: Design, fixed: bool = True, orders: Orders = (), is_iterative: bool = False) -> System:
    """The system for all terms, with or without the coefficients. It is built once for a design."""
    return _system(design, fixed, orders, is_iterative)


@once_per_layout
def _system(design: Design, fixed: bool, orders: Orders, is_iterative: bool) -> System:
    basis = design.fixed.basis if fixed else None
    return build_system(design, range(len(design.terms)), basis, orders=orders, is_iterative=is_iterative)


def dense_order(design: Design) -> int:
    """The order of a dense matrix whose factorisation costs about as much as the model's, or more."""
    return int(cholesky_order(system_of(design).cost)) if design.formula.related else design.crossed_levels


def build_system(
    design: Design,
    terms: Sequence[int],
    fixed: Matrix | None,
    prior_rows: Matrix | None = None,
    *,
    orders: Orders = (),
    other_residual: OtherResidual | None = None,
    scale_all: bool = False,
    is_iterative: bool = False,
) -> System:
    """The system for some of the terms and these fixed columns. Refuses one that is too large."""
    fixed = np.empty((len(design.y), 0)) if fixed is None else fixed
    if not is_iterative:
        refuse_large_crossing(design, terms)
    refuse_dense_entries(
        sum(len(design.terms[k].within) * design.terms[k].among.dense_entries for k in terms)
    )
    leaves = None if other_residual or is_iterative else _leaves(design, terms, fixed)
    terms = [index for index in terms if not leaves or index != leaves.term]
    bases = Bases.of([design.terms[index] for index in terms], fixed.shape[1])
    if other_residual:
        residual, bases = other_residual(bases.on_unknowns(_columns(design, terms, fixed))), Bases(())
    else:
        residual = leaves or _declared_residual(design, _columns(design, terms, fixed))

    widths = [design.terms[index].among.unknowns * len(design.terms[index].within) for index in terms]
    edges = [0, *accumulate(map(int, [*widths, fixed.shape[1]]))]
    *of_terms, fixed_span = (slice(start, stop) for start, stop in pairwise(edges))
    spans = dict(zip(terms, of_terms, strict=True))
    scaled = [index for index in terms if scale_all or design.terms[index].among.precision is not None]
    shear = Shear.of(design, spans, edges[-1], scaled, orders)
    variance_of = np.full(edges[-1], -1)
    precisions, log_determinant = [], 0.0
    for index, span in spans.items():
        among = design.terms[index].among
        if index not in scaled:
            variance_of[span] = design.variances_of(index).repeat(among.unknowns)
            continue
        precision = sparse.eye_array(among.unknowns) if among.precision is None else among.precision
        for first in range(span.start, span.stop, among.unknowns):
            precisions.append(Entries.of(residual.count, precision, first))
            log_determinant += among.log_determinant
    if prior_rows is not None:
        precisions.append(Entries.of(residual.count, prior_rows.T @ prior_rows, fixed_span.start))
        prior_rows = after_empty_columns(fixed_span.start, prior_rows)

    shape = (residual.count + 1, len(design.parameters) + 1, len(design.parameters) + 1)
    grams = bases.of_grams(residual.grams())
    keys, entries = _by_product(grams, precisions, shear, shape, isinstance(residual, Strata))
    starts = np.searchsorted(entries.numbers, np.arange(len(keys) + 1, dtype=entries.numbers.dtype))
    layout: _solver.Analysis | _solver.Crossing
    if is_iterative:
        layout = _solver.analyse_crossing(starts, *entries[1:], variance_of, _probe_groups(design, spans))
    else:
        try:
            layout = _solver.analyse(starts, *entries[1:], variance_of, MAX_DENSE)
        except _solver.TooLargeError as error:
            raise _too_wide(design, error.width) from None
    products = np.array(np.unravel_index(keys, shape))
    return System(residual, shear, bases, fixed_span, prior_rows, products, shape, layout, log_determinant)


def inner_terms(design: Design) -> list[int]:
    """Those that probes serve. The coefficients, and terms with few levels, are exact at a solve each.

    There is none if the coefficients are too many for that.
    """
    effects = design.sizes * [len(term.within) for term in design.terms]
    room, is_inner = MOST_BORDER_ENTRIES / effects.sum() - design.fixed.rank, design.sizes > FEW_LEVELS
    if room < 0:
        return []
    return np.flatnonzero(is_inner | (effects[~is_inner].sum() > room)).tolist()


def _probe_groups(design: Design, spans: dict[int, slice]) -> list[_solver.Group]:
    """A term's columns share their signs, which follow its name. So two models' errors mostly cancel."""
    groups = []
    for index in inner_terms(design):
        term, span = design.terms[index], spans[index]
        firsts, seed = range(span.start, span.stop, term.size), zlib.crc32(term.name.encode())
        groups += [_solver.Group(slice(first, first + term.size), seed) for first in firsts]
    return groups


def _columns(design: Design, terms: Sequence[int], fixed: Matrix) -> Matrix:
    return side_by_side([*(design.terms[index].picked for index in terms), fixed], dense_up_to=10_000)


def _declared_residual(design: Design, columns: Matrix) -> Strata:
    parameters = design.parameters
    if design.groups.places.size > 1:
        return ByGroup(columns, design.groups, len(parameters))
    return Homogeneous(columns, design.n, parameters.only(parameters.residual))


def leaf_term(design: Design, terms: Sequence[int]) -> int | None:
    """The largest of these terms, if its structure lets it be pooled into the residual."""
    if not terms or len(design.parameters.residual_variances) != 1 or design.groups.places.size > 1:
        return None
    largest = max(terms, key=lambda index: design.terms[index].size)
    term = design.terms[largest]
    is_alone = sum(other.name == term.name for other in design.terms) == 1
    is_plain = term.is_intercept and term.among.is_independent and not design.formula.has_memberships
    return largest if is_alone and is_plain else None


def largest_ratio(design: Design) -> float:
    """Cross-products cancel, so past this ratio to a residual variance a computed density is noise.

    Leaves keep more digits. With related levels the likelihood can stay high as the residual vanishes, so
    there the noise must be small. A family's ratio is to 1.
    """
    if design.formula.family:
        return 1e10
    if design.formula.related and not design.groups.has_spare_rows.all():
        return 1e14 / design.n
    return 1e14 if leaf_term(design, range(len(design.terms))) is None else 1e16


def _leaves(design: Design, terms: Sequence[int], fixed: Matrix) -> Leaves | None:
    index, parameters = leaf_term(design, terms), design.parameters
    # Before a large fixed factor, a term with few levels would tie all its columns together.
    if index is None or not POOL_LEAVES or fixed.shape[1] > max(design.terms[index].size, LARGE_FROM):
        return None
    leaves = Leaves(
        columns=_columns(design, [other for other in terms if other != index], fixed),
        count=design.n,
        variance=parameters.only(parameters.residual),
        term=index,
        place=parameters.of_term(index),
        incidence=design.terms[index].incidence,
        squares=design.terms[index].squares,
    )
    return leaves if leaves.pooling_pays() else None


def _by_product(
    grams: Entries, precisions: list[Entries], shear: Shear, shape: tuple[int, int, int], has_sides: bool
) -> tuple[Array, Entries]:
    """The products that occur, as flat places in `shape`; and the entries of C, numbered by their product."""
    one = shape[1] - 1
    of_weights = np.arange(shape[0]) * shape[1] ** 2 + one * shape[1] + one
    if shear.is_identity:
        return of_weights, Entries.joined([grams, *precisions])
    constant = [each._replace(numbers=of_weights[each.numbers]) for each in precisions]
    entries = Entries.joined([_sheared(grams, shear, shape), *constant])
    keys = np.unique(entries.numbers)
    if has_sides:  # a right-hand side has a weight times one entry of T
        sides = np.ix_(np.arange(shape[0]), np.union1d(shear.places, [one]), np.array([one]))
        keys = np.union1d(keys, np.ravel_multi_index(sides, shape))
    order = np.argsort(entries.numbers, kind="stable")
    return keys, Entries(keys.searchsorted(entries.numbers[order]), *(field[order] for field in entries[1:]))


def _sheared(grams: Entries, shear: Shear, shape: tuple[int, int, int]) -> Entries:
    """The lower triangle of T' A T for every A, in no order."""
    below = np.flatnonzero(grams.rows != grams.columns)
    mirrored = Entries(grams.numbers[below], grams.columns[below], grams.rows[below], grams.values[below])
    # A level's own effects meet in the pattern even without data, for their prediction errors.
    longest = np.flatnonzero(shear.lengths > 1)
    padding = Entries(np.zeros_like(longest), longest, longest, np.zeros(len(longest)))
    numbers, rows, columns, values = Entries.joined([grams, mirrored, padding])
    if (count := float(shear.lengths[rows] @ shear.lengths[columns])) > _MOST_ENTRIES:
        raise MethodError(
            f"This needs {count:,.0f} products of correlated effects; the limit is {_MOST_ENTRIES:,.0f}. "
            "Write || in place of | in the term with the most levels."
        )
    cell, left = shear.entries_of(rows)
    pair, right = shear.entries_of(columns[cell])
    kept = np.flatnonzero(shear.targets[left[pair]] >= shear.targets[right])
    cell, left, right = cell[pair[kept]], left[pair[kept]], right[kept]
    first, second = shear.places[left], shear.places[right]
    keys = np.ravel_multi_index((numbers[cell], np.minimum(first, second), np.maximum(first, second)), shape)
    return Entries(keys, shear.targets[left], shear.targets[right], values[cell])


def _remedy(design: Design) -> str:
    if design.has_blocks:
        return (
            f"The Gibbs sampler {'and henderson1 have' if design.has_mean_squares else 'has'} no such limit."
        )
    return "Fit fewer levels, individuals, traits or terms."


def _too_wide(design: Design, width: int) -> MethodError:
    return MethodError(
        f"This needs a dense matrix of order {width:,} or more (the levels and coefficients that crossing or "
        f"relationships tie together); the limit is {MAX_DENSE:,}. {_remedy(design)}"
    )


def crossed_tail_beyond(design: Design, limit: int, pairs_a_level: float = np.inf) -> int:
    """A low estimate of the tail where the largest term is not pooled, if that is past the limit; else 0.

    The solver's own estimate needs the links that eliminating that term makes, and without them it would
    spend minutes on the ordering.
    """
    terms = sorted(design.terms, key=lambda each: -each.size)
    for other in (each for each in terms[1:] if each.size > limit):
        meets = sparse.csr_array(abs(terms[0].picked).T @ abs(other.picked))
        degrees = np.diff(meets.indptr).astype(float)
        # A level that meets very many others would be eliminated last, and links nothing.
        typical = np.flatnonzero(degrees <= 2 * np.median(degrees))
        meets = meets[
            typical[np.cumsum(degrees[typical] ** 2) <= min(_PAIRS_LOOKED_AT, pairs_a_level * other.size)]
        ]
        links = sparse.tril(meets.T @ meets, -1, "coo")
        if (tail := unavoidable_tail(links.shape[0], links.row, links.col)) > limit:
            return tail
    return 0


def refuse_wide_crossing(design: Design) -> None:
    """Before the work, for equations in which no term is pooled."""
    refuse_large_crossing(design, range(len(design.terms)))
    if tail := crossed_tail_beyond(design, MAX_DENSE):
        raise _too_wide(design, tail)


def refuse_large_crossing(design: Design, terms: Sequence[int]) -> None:
    """From counts alone, where even to find the tail's width would take too long."""
    if len(terms) < 2:
        return
    term, *others = sorted((design.terms[index] for index in terms), key=lambda each: -each.size)
    for other in others:
        # A lower bound on the pairs of this term's levels that meet through the largest.
        unused = set(design.factors) - {*term.factors, *other.factors}
        meetings = len(design.counts) / math.prod(len(design.factors[name].labels) for name in unused)
        if len(other.members) > MAX_DENSE and (pairs := meetings**2 / len(term.members)) > MAX_PAIRS:
            raise MethodError(
                f"This needs a matrix over {other.size:,} crossed levels, which meet in {pairs:,.0f} pairs. "
                f"Past {MAX_DENSE:,} levels, the limit is {MAX_PAIRS:,.0f} pairs. {_remedy(design)}"
            )
