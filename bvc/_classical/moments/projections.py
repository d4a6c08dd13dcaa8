"""The sources of variation in a layout, and orthogonal projectors on them as forms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy import sparse

from bvc._classical.moments.forms import Form, Piece
from bvc._design.formula.parts import Product, Variable, term_name
from bvc._design.record import Design
from bvc._likelihood.assembly import MAX_DENSE
from bvc._quantities.margins import share_at_means
from bvc._support.arrays import Array, Matrix, dense, group_rows, indicators, scale_rows, side_by_side
from bvc._support.errors import MethodError
from bvc._support.memory import OF_LAYOUT, once_per_layout, remembered
from bvc._support.subspaces import orthonormal_beyond, whitening

_MOST_ENTRIES = 1e8


@dataclass(frozen=True, eq=False)
class Source:
    """A row of an analysis of variance: a random term, a fixed term, or the mean.

    Attributes
    ----------
    codes, members : the grouping of the cells by the source's factors, as in a term
    columns : its columns on the reduced rows, with one for every level
    covariates : the covariates in it
    is_grouping : whether `columns` are just the indicators of that grouping
    term : the number of a random term
    noise : with covariates, the length below which what is left of each column is only rounding
    slopes : with covariates, the product of them in each run of `size` columns
    """

    name: str
    factors: tuple[str, ...]
    codes: Array
    members: Array
    columns: Matrix
    covariates: frozenset[str] = frozenset()
    is_grouping: bool = True
    term: int | None = None
    noise: Array | None = None
    slopes: tuple[frozenset[tuple[Variable, int]], ...] = ()

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.members)

    def contains(self, other: Source) -> bool:
        """Whether this source is an interaction with `other`, or nested in it."""
        if self.covariates != other.covariates or self is other or self.size < other.size:
            return False
        if set(self.factors) > set(other.factors):
            return True
        return self.size > other.size and np.array_equal(other.codes[self.members][self.codes], other.codes)


@once_per_layout
def grouping(design: Design, factors: tuple[str, ...]) -> Source:
    """The source for the combinations of some factors; no factor gives the mean."""
    parts, cells = [design.factors[name] for name in factors], len(design.counts)
    codes, members = group_rows([part.codes for part in parts], [len(part.labels) for part in parts], cells)
    starts = np.minimum(np.arange(len(design.y) + 1, dtype=np.int32), cells)
    columns = sparse.csr_array((design.ones[:cells], codes, starts), shape=(len(design.y), len(members)))
    return Source(":".join(factors), factors, codes, members, columns)


def random_sources(design: Design) -> list[Source]:
    """The random terms in the formula's order, except that none comes before one that it is nested in."""
    order: list[int] = []
    while waiting := [index for index in range(len(design.terms)) if index not in order]:
        order.append(next(index for index in waiting if not design.nested[index, waiting].any()))
    return [_random_source(design, index) for index in order]


@once_per_layout
def _random_source(design: Design, index: int) -> Source:
    term = design.terms[index]
    return Source(term.name, term.factors, term.codes, term.members, term.incidence, term=index)


def fixed_sources(design: Design) -> list[Source]:
    """The fixed terms, without the mean."""
    return [_fixed_source(design, term) for term in design.formula.fixed]


def mean_sources(design: Design) -> list[Source]:
    """The mean, if the fixed part spans it."""
    return [grouping(design, ())] if design.fixed.has_constant else []


@once_per_layout
def _fixed_source(design: Design, term: Product) -> Source:
    fixed, name = design.fixed, term_name(term)
    cells = grouping(design, tuple(part.expression.value for part in term if part in design.coding.factors))
    covariates = frozenset(part.name for part in term if part not in design.coding.factors)
    if not covariates and term not in fixed.contrasts:
        return Source(name, cells.factors, cells.codes, cells.members, cells.columns)
    of_term = [index for index, column in enumerate(fixed.columns) if column.term == term]
    columns, noise = fixed.raw[:, of_term], fixed.noise[of_term]
    slopes = tuple(dict.fromkeys(frozenset(fixed.columns[index].covariates) for index in of_term))
    if covariates and cells.factors:
        # X holds a slope for each level only as contrasts; recombine them into one column per level.
        codes = {factor: design.factors[factor].codes for factor in design.factors}
        sloped = [each for each in design.formula.fixed if set(each) - set(design.coding.factors)]
        coded, patterns = design.coding.patterns(codes, len(design.counts), sloped)
        levels, blocks, floors = dense(indicators(cells.codes, cells.size)), [], []
        for key in slopes:
            alike = [index for index, column in enumerate(coded) if frozenset(column.covariates) == key]
            weights = np.linalg.lstsq(dense(patterns[:, alike]), levels, rcond=1e-10)[0]
            places = [fixed.columns.index(coded[index]) for index in alike]
            blocks.append(fixed.raw[:, places] @ weights)
            floors.append(np.full(cells.size, 10 * fixed.noise[places].max()))
        columns, noise = np.hstack(blocks), np.concatenate(floors)
    source = Source(name, cells.factors, cells.codes, cells.members, columns, covariates, is_grouping=False)
    return replace(source, noise=noise, slopes=slopes) if covariates else source


def at_means(design: Design, other: Source, tested: Source) -> Source:
    """`other`, less what it holds of `tested` at the covariates' means.

    Adjusted for f:x as it stands, f would be tested where x is 0, and so would x beside I(x^2). Nothing
    changes in a model that lacks the margin, such as f:x without f, since there the origin is part of it.
    """
    if tested.term is not None or not other.slopes or tested.covariates == other.covariates:
        return other
    margins = (source for source in fixed_sources(design) if source.covariates == tested.covariates)
    margin = next((source for source in margins if set(source.factors) == set(other.factors)), None)
    if margin is None or not (margin.is_grouping or margin.slopes):
        return other
    shares = [
        [share_at_means(design, slope, margin_slope) for slope in other.slopes]
        for margin_slope in margin.slopes or [frozenset()]
    ]
    if not np.any(shares):
        return other
    held = dense(margin.columns).reshape(len(design.y), len(shares), -1)[..., margin.codes[other.members]]
    held = np.einsum("ial,ab->ibl", held, shares).reshape(len(held), -1)
    return replace(other, columns=dense(other.columns) - held)


@once_per_layout
def fixed_span(design: Design) -> Source:
    """The whole of X as one source."""
    mean = grouping(design, ())
    if design.fixed.is_mean_only:
        return mean
    return Source("", (), mean.codes, mean.members, design.fixed.basis, is_grouping=False)


@once_per_layout
def _fixed_parts(design: Design) -> list[Source]:
    """X as its large factor, which can be absorbed, and its other columns."""
    fixed, whole = design.fixed, fixed_span(design)
    large = grouping(design, tuple(part.expression.value for part in fixed.large_term))
    others = replace(whole, columns=fixed.basis[:, np.delete(np.arange(fixed.rank), fixed.large_factor)])
    probe = large.columns @ np.cos(np.arange(large.size))
    # Beside contrasts within a random parent, X need not span the factor's own groups.
    is_spanned = np.allclose(fixed.basis @ fixed.least_squares(probe), probe, rtol=0, atol=1e-7)
    return [large, others] if is_spanned else [whole]


def identity(design: Design) -> Form:
    """The identity on the reduced rows."""
    return Form({_identity_piece(design): 1.0})


@once_per_layout
def _identity_piece(design: Design) -> Piece:
    rows = len(design.y)
    return Piece(sparse.eye_array(rows, format="csr"), np.ones(rows), trace=rows)


def projector(design: Design, sources: list[Source]) -> tuple[Form, int]:
    """P[sources] and its rank. The largest grouping is absorbed, and only the rest is factored."""
    if len(design.fixed.large_factor) and fixed_span(design) in sources:
        sources = [*_fixed_parts(design), *(source for source in sources if source is not fixed_span(design))]
    groupings = [source for source in sources if source.is_grouping]
    needed = [
        s for s in dict.fromkeys(sources) if not s.is_grouping or not any(g.contains(s) for g in groupings)
    ]
    return remembered(design, frozenset(needed), lambda: _projector(design, needed), OF_LAYOUT)


def covariate_basis(design: Design, sources: list[Source]) -> Array:
    """An orthonormal basis of what the sources with covariates add to those without."""
    sloped = [source for source in sources if source.noise is not None]
    if not sloped:
        return np.empty((len(design.y), 0))
    fitted, _ = projector(design, [source for source in sources if source.noise is None])
    columns = np.hstack([dense(source.columns) for source in sloped])
    return orthonormal_beyond(columns, np.hstack([cast(Array, each.noise) for each in sloped]), fitted.apply)


def _projector(design: Design, sources: list[Source]) -> tuple[Form, int]:
    if any(source.noise is not None for source in sources):
        form, rank = projector(design, [source for source in sources if source.noise is None])
        added, gained = span_projector(covariate_basis(design, sources))
        return form + added, rank + gained
    largest = max((s for s in sources if s.is_grouping), key=lambda source: source.size, default=None)
    blocks = [source.columns for source in sources if source is not largest and source.columns.shape[1]]
    if largest is not None:
        counts = np.bincount(largest.codes, design.counts)
        if largest.size == len(design.y):
            return identity(design), largest.size
        if not blocks:
            return Form({Piece(largest.columns, 1 / counts, trace=largest.size): 1.0}), largest.size
    if not blocks:
        return Form(), 0
    form, rank = projector(design, [largest] if largest else [])
    others: Any = side_by_side(blocks)
    _refuse_past(others.shape[1], MAX_DENSE, "a dense matrix of order")
    norms = np.asarray((others * others).sum(axis=0)).ravel()
    outer = others
    if largest is not None:
        means = scale_rows(1 / counts, largest.columns.T @ others)
        if sparse.issparse(means):
            _refuse_past(
                np.diff(means.indptr) @ np.bincount(largest.codes), _MOST_ENTRIES, "entries numbering"
            )
        outer = others - largest.columns @ means
    weights = whitening(dense((outer if isinstance(outer, np.ndarray) else others).T @ outer), norms)
    added, gained = span_projector(outer, weights)
    return form + added, rank + gained


def span_projector(columns: Matrix, weights: Array | None = None) -> tuple[Form, int]:
    """The projector on `columns`, or on columns @ weights, which must be orthonormal; and its rank."""
    rank = (columns if weights is None else weights).shape[1]
    if not rank:
        return Form(), 0
    if weights is not None and sparse.issparse(columns):
        return Form({Piece(columns, weights @ weights.T, trace=rank): 1.0}), rank
    basis = columns if weights is None else np.linalg.qr(columns @ weights)[0]
    return Form({Piece(basis, np.ones(rank), trace=rank): 1.0}), rank


def _refuse_past(amount: float, limit: float, what: str) -> None:
    if amount > limit:
        raise MethodError(
            f"Adjusting one crossed term for another needs {what} {amount:,.0f}; the limit is "
            f"{limit:,.0f}. henderson1 and the Gibbs sampler have no such limit."
        )


def adjusted(design: Design, source: Source, given: list[Source]) -> tuple[Form, int]:
    """What `source` adds to `given`: P[given, source] - P[given], and its rank."""
    (larger, high), (smaller, low) = projector(design, [*given, source]), projector(design, given)
    return (larger - smaller, high - low) if high > low else (Form(), 0)


def residual_form(design: Design) -> tuple[Form, int]:
    """I - P[X Z] and its degrees of freedom."""
    fitted, rank = projector(design, [fixed_span(design), *random_sources(design)])
    lack_of_fit = identity(design) - fitted if rank < len(design.y) else Form()
    return lack_of_fit + Form(within=1.0), design.n - rank
