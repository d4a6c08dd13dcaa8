"""X on the reduced rows: aliased columns found, covariates centred and made orthogonal."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bvc._design.formula.parts import Product, term_name
from bvc._design.record import Contrasts, Fixed
from bvc._design.rows.cells import Cells, covariates_first
from bvc._design.rows.coding import CodedColumn, Coding
from bvc._design.rows.columns import label_texts
from bvc._design.terms import Term
from bvc._support.arrays import Array, Matrix, dense, group_rows, scale_rows, side_by_side
from bvc._support.errors import DataError
from bvc._support.subspaces import BorderedGram

MAX_COEFFICIENTS = 5_000
# The number of columns from which a factor, or the whole fixed part, is treated as large.
LARGE_FROM = 100
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Reduced:
    """[covariate columns, y] on the reduced rows, less the cells' shift, and what is left of y."""

    values: Array
    pure_ss: float


def reduce_rows(cells: Cells) -> Reduced:
    """Stack the cell means and the directions in which covariates vary within cells."""
    between = np.sqrt(cells.counts)[:, None] * cells.means
    covariates = cells.within[:, :-1]
    lengths = np.hypot(np.linalg.norm(between[:, :-1], axis=0), np.linalg.norm(covariates, axis=0))
    rotated, rank = covariates_first(cells.within, lengths, int(cells.counts.sum()) - len(cells.counts))
    values = np.vstack([between, rotated[:rank]]) if rank else between
    return Reduced(values, float((rotated[rank:, -1] ** 2).sum()))


def indicator_columns(
    coding: Coding, codes: dict[str, Array], rows: int, contrasts: dict[Product, Contrasts]
) -> tuple[list[CodedColumn], Matrix]:
    """The columns of X that involve no covariate."""
    formula, covariates = coding.binding.formula, set(coding.binding.covariates)
    terms = [term for term in formula.fixed if not set(term) & covariates and term not in contrasts]
    columns, matrix = coding.patterns(codes, rows, terms)
    blocks = [matrix]
    for term, nested in contrasts.items():
        place = nested.keys.get_indexer(pd.MultiIndex.from_arrays([codes[name] for name in nested.factors]))
        name = term_name(term)
        if (place < 0).any():
            raise DataError(
                f"The new data have a level of the fixed term {name} that the model has not seen."
            )
        texts = [label_texts(coding.levels[factor]) for factor in nested.factors]
        positive_rows = np.asarray(nested.table.argmax(axis=0)).ravel()
        for key in nested.keys[positive_rows]:
            level = ":".join(text[code] for text, code in zip(texts, key, strict=True))
            columns.append(CodedColumn(f"{name}[{level}]", term))
        blocks.append(nested.table[place])
    return columns, side_by_side(blocks) if len(blocks) > 1 else matrix


def nested_contrasts(coding: Coding, cells: Cells, terms: list[Term]) -> dict[Product, Contrasts]:
    """For each fixed term nested in a random one, contrasts that sum to zero over the parent's rows."""
    contrasts = {}
    for fixed_term in coding.binding.formula.fixed:
        if set(fixed_term) & set(coding.binding.covariates):
            continue
        names = tuple(part.expression.value for part in fixed_term)
        sizes = [len(coding.levels[name]) for name in names]
        level, members = group_rows([cells.codes[name] for name in names], sizes, len(cells.counts))
        parents = [
            term
            for term in terms
            if term.size < len(members) and np.array_equal(term.codes[members][level], term.codes)
        ]
        if not parents:
            continue
        finest = max(parents, key=lambda term: term.size)
        if not all(np.array_equal(term.codes[finest.members][finest.codes], term.codes) for term in parents):
            raise DataError(
                f"The fixed term {':'.join(names)} lies within random terms that cross each other, so "
                "restricted=True has no single parent to take contrasts in. Add their interaction as a "
                "random term, or make this term random."
            )
        parent, counts = finest.codes[members], np.bincount(level, cells.counts)
        first = np.full(finest.size, len(members))
        np.minimum.at(first, parent, np.arange(len(members)))
        compared = np.flatnonzero(first[parent] != np.arange(len(members)))
        reference, column = first[parent[compared]], np.arange(len(compared))
        values = np.concatenate([np.ones(len(compared)), -counts[compared] / counts[reference]])
        places = (np.concatenate([compared, reference]), np.concatenate([column, column]))
        keys = pd.MultiIndex.from_arrays([cells.codes[name][members] for name in names])
        table = sparse.csr_array((values, places), shape=(len(members), len(compared)))
        contrasts[fixed_term] = Contrasts(names, keys, table)
    return contrasts


def fixed_part(
    coding: Coding,
    cells: Cells,
    reduced: Reduced,
    numeric: list[CodedColumn],
    contrasts: dict[Product, Contrasts],
) -> tuple[Fixed, Array, Array]:
    """Build X. Also returns the response's least-squares coefficients and residuals on it."""
    rows, cell_count = len(reduced.values), len(cells.counts)
    ones = np.concatenate([np.sqrt(cells.counts), np.zeros(rows - cell_count)])
    plain, patterns = indicator_columns(coding, cells.codes, cell_count, contrasts)
    patterns = scale_rows(ones[:cell_count], patterns)
    if rows > cell_count and isinstance(patterns, np.ndarray):
        patterns = np.vstack([patterns, np.zeros((rows - cell_count, len(plain)))])
    elif rows > cell_count:
        patterns = sparse.vstack([patterns, sparse.csr_array((rows - cell_count, len(plain)))])
    patterns = side_by_side([patterns])

    lengths = np.sqrt(np.asarray((patterns * patterns).sum(axis=0)).ravel())
    occupied = np.flatnonzero(lengths)
    is_large = _largest_factor([plain[index] for index in occupied], contrasts)
    if (others := len(occupied) - is_large.sum() + len(numeric)) > MAX_COEFFICIENTS:
        raise DataError(
            f"The fixed part has {others:,} coefficients outside its largest factor; the limit is "
            f"{MAX_COEFFICIENTS:,}. Make a factor with many levels a random term."
        )
    unit = patterns[:, occupied] * (1 / lengths[occupied])
    unit = sparse.csr_array(unit) if sparse.issparse(unit) or is_large.any() else unit
    gram = BorderedGram(unit.T @ unit, is_large)
    independent = gram.independent()
    if len(independent) < len(occupied):
        unit, is_large = unit[:, independent], is_large[independent]
        gram = BorderedGram(unit.T @ unit, is_large)
    span = _Span(unit, gram.whitener(), len(numeric))

    constant, leftover = span.split(ones)
    has_constant = bool(leftover @ leftover < 1e-18 * cells.counts.sum())
    centres = cells.shift if has_constant else np.zeros_like(cells.shift)
    values = reduced.values if has_constant else reduced.values + np.outer(ones, cells.shift)

    # Column j of `loadings` writes the j-th kept column with a covariate in the basis.
    count = len(independent)
    kept = list(occupied[independent])
    loadings = np.zeros((count + len(numeric), len(numeric)))
    imprecise, noise = [], np.empty(len(numeric))
    for index, column in enumerate(numeric):
        weights, leftover = span.split(values[:, index])
        length = np.linalg.norm(leftover)
        # Judged by its spread about the factors' means, a column is kept or dropped whatever its origin.
        spread = np.hypot(length, np.linalg.norm(weights[count:]))
        size = np.hypot(np.linalg.norm(values[:, index]), cells.shift[index] * np.sqrt(cells.counts.sum()))
        noise[index] = max(1e-9 * spread, 20 * _EPSILON * size)
        kept_roughly = noise[index] < length < 1e4 * _EPSILON * size
        if kept_roughly or (length <= noise[index] < spread < 1e-3 * size and _is_curved(column)):
            imprecise.append(column.name)
        if length > noise[index]:
            loadings[: len(kept) + 1, len(kept) - count] = np.append(weights, length)
            span.add(leftover / length)
            kept.append(len(plain) + index)
    rank = len(kept)
    lengths, loadings = lengths[kept[:count]], loadings[:rank, : rank - count]
    all_centres = np.concatenate([np.zeros(len(plain)), centres[:-1]])
    constant = np.concatenate([constant / lengths, np.zeros(rank - count)])
    if coding.binding.formula.intercept:
        # Exactly, so that a large shift of y reaches no other coefficient.
        constant = 1.0 * (np.arange(rank) == 0)
    to_raw = _to_raw(lengths, loadings, constant, all_centres[kept])
    whitener = span.whitener
    if rank > count and isinstance(whitener, np.ndarray):
        whitener = np.eye(rank)
        whitener[:count, :count] = span.whitener
    elif rank > count:
        whitener = sparse.block_diag(
            [sparse.csr_array(whitener), sparse.eye_array(rank - count)], format="csr"
        )
    stored = sparse.csr_array if is_large.any() else dense

    columns = (*plain, *numeric)
    ranking = [(), *coding.binding.formula.fixed]
    order = np.argsort([ranking.index(columns[index].term) for index in kept], kind="stable")
    fixed = Fixed(
        columns=columns,
        raw=side_by_side([patterns, values[:, :-1]]) if numeric else patterns,
        centres=all_centres,
        kept=np.array(kept, dtype=int)[order],
        basis=side_by_side([unit, span.extra]) if rank > count else unit,
        whitener=stored(whitener),
        large_factor=np.flatnonzero(is_large),
        to_raw=stored(to_raw)[order],
        offset=(constant * centres[-1])[order],
        log_det=-float(np.log(lengths).sum() + np.log(np.diag(loadings[count:])).sum()),
        has_constant=has_constant,
        contrasts=contrasts,
        noise=np.concatenate([np.zeros(len(plain)), noise]),
        imprecise=tuple(imprecise),
    )
    return fixed, *span.split(values[:, -1])


def _largest_factor(columns: list[CodedColumn], contrasts: dict[Product, Contrasts]) -> Array:
    """Which columns belong to the term that has the most, if they are many. Those stay sparse throughout."""
    counts = Counter(column.term for column in columns if column.term not in contrasts)
    largest, count = counts.most_common(1)[0] if counts else (None, 0)
    return np.array([count >= LARGE_FROM and column.term == largest for column in columns], dtype=bool)


def _to_raw(lengths: Array, loadings: Array, constant: Array, centres: Array) -> Matrix:
    """The map from coefficients on the basis to those of kept columns, before `centres` were taken."""
    count, sloped = len(lengths), loadings.shape[1]
    inverse = linalg.solve_triangular(loadings[count:], np.eye(sloped)) if sloped else np.empty((0, 0))
    border = np.vstack([-(loadings[:count] @ inverse) / lengths[:, None], inverse])
    border -= np.outer(constant, centres @ border)
    if count < LARGE_FROM:
        return np.hstack([np.eye(len(border), count) / lengths, border])
    return sparse.hstack(
        [sparse.diags_array(1 / lengths, shape=(len(border), count)), sparse.csr_array(border)]
    )


def _is_curved(column: CodedColumn) -> bool:
    """Whether it is a product or a function of covariates, which far from zero is all but a straight line."""
    return len(column.covariates) > 1 or column.covariates[0][0].expression.head not in ("column", "days")


class _Span:
    """The span of the indicator columns and of a growing set of orthonormal columns."""

    def __init__(self, unit: Matrix, whitener: Matrix, room: int) -> None:
        self.unit, self.whitener = unit, whitener
        self.store = np.empty((unit.shape[0], room), order="F")
        self.extra = self.store[:, :0]

    def add(self, column: Array) -> None:
        self.extra = self.store[:, : self.extra.shape[1] + 1]
        self.extra[:, -1] = column

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Least-squares coefficients and residual. The second pass removes the first one's rounding."""
        weights = np.zeros(self.unit.shape[1] + self.extra.shape[1])
        for _ in range(2):
            first, second = self.whitener @ (self.whitener.T @ (self.unit.T @ vector)), self.extra.T @ vector
            vector = vector - self.unit @ first
            if len(second):
                vector -= self.extra @ second
            weights += np.concatenate([first, second])
        return weights, vector
