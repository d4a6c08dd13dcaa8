"""X on the reduced rows: aliased columns found, covariates centred and made orthogonal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bvc._design.cells import Cells
from bvc._design.coding import CodedColumn, Coding
from bvc._design.columns import label_texts
from bvc._design.formula import Product
from bvc._design.record import Contrasts, Fixed, Term
from bvc._support.arrays import (
    Array,
    Matrix,
    dense,
    group_rows,
    independent_columns,
    scale_rows,
    side_by_side,
)
from bvc._support.errors import DataError

MAX_COEFFICIENTS = 5_000
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Reduced:
    """[covariate columns, y] on the reduced rows, less the cells' shift, and what is left of y."""

    values: Array
    pure_ss: float


def reduce_rows(cells: Cells) -> Reduced:
    """Stack the cell means and the directions in which covariates vary within cells."""
    between = np.sqrt(cells.counts)[:, None] * cells.means
    covariates, response = cells.within[:, :-1], cells.within[:, -1]
    if not covariates.any():
        return Reduced(between, float(response @ response))
    lengths = np.hypot(np.linalg.norm(between[:, :-1], axis=0), np.linalg.norm(covariates, axis=0))
    directions, strengths, _ = np.linalg.svd(covariates / np.where(lengths > 0, lengths, 1.0))
    rank = min(int((strengths > 1e-12).sum()), int(cells.counts.sum()) - len(cells.counts))
    rotated = directions.T @ cells.within
    return Reduced(np.vstack([between, rotated[:rank]]), float((rotated[rank:, -1] ** 2).sum()))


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
        name = ":".join(part.name for part in term)
        if (place < 0).any():
            raise DataError(
                f"The new data have a level of the fixed term {name} that the model has not seen."
            )
        texts = [label_texts(coding.levels[factor]) for factor in nested.factors]
        own_rows = np.asarray(nested.table.argmax(axis=0)).ravel()
        for key in nested.keys[own_rows]:
            level = ":".join(text[code] for text, code in zip(texts, key, strict=True))
            columns.append(CodedColumn(f"{name}[{level}]", term))
        blocks.append(nested.table[place])
    return columns, side_by_side(blocks) if len(blocks) > 1 else matrix


def nested_contrasts(coding: Coding, cells: Cells, terms: list[Term]) -> dict[Product, Contrasts]:
    """For each fixed term nested in a random one, contrasts that sum to zero over the parent's rows."""
    found = {}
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
        own = np.flatnonzero(first[parent] != np.arange(len(members)))
        reference, column = first[parent[own]], np.arange(len(own))
        values = np.concatenate([np.ones(len(own)), -counts[own] / counts[reference]])
        places = (np.concatenate([own, reference]), np.concatenate([column, column]))
        keys = pd.MultiIndex.from_arrays([cells.codes[name][members] for name in names])
        table = sparse.csr_array((values, places), shape=(len(members), len(own)))
        found[fixed_term] = Contrasts(names, keys, table)
    return found


def fixed_part(
    coding: Coding,
    cells: Cells,
    reduced: Reduced,
    numeric: list[CodedColumn],
    contrasts: dict[Product, Contrasts],
) -> tuple[Fixed, Array, Array]:
    """Build X. Also returns the response's least-squares coefficients and residuals on it."""
    rows, cell_count = len(reduced.values), len(cells.counts)
    ones = np.pad(np.sqrt(cells.counts), (0, rows - cell_count))
    plain, patterns = indicator_columns(coding, cells.codes, cell_count, contrasts)
    patterns = scale_rows(ones[:cell_count], patterns)
    if rows > cell_count:
        patterns = sparse.vstack(
            [sparse.csr_array(patterns), sparse.csr_array((rows - cell_count, len(plain)))]
        )
    patterns = side_by_side([patterns])

    lengths = np.sqrt(np.asarray((patterns * patterns).sum(axis=0)).ravel())
    occupied = np.flatnonzero(lengths)
    if len(occupied) + len(numeric) > MAX_COEFFICIENTS:
        raise DataError(
            f"The fixed part has {len(occupied) + len(numeric):,} coefficients; the limit is "
            f"{MAX_COEFFICIENTS:,}. Make the factor with many levels a random term."
        )
    unit = patterns[:, occupied] * (1 / lengths[occupied])
    unit = unit.tocsr() if sparse.issparse(unit) else unit
    gram = dense(unit.T @ unit)
    independent = independent_columns(gram)
    if len(independent) < len(occupied):
        unit, gram = unit[:, independent], gram[np.ix_(independent, independent)]
    span = _Span(unit, gram, len(numeric))

    constant, leftover = span.split(ones)
    has_constant = bool(leftover @ leftover < 1e-18 * cells.counts.sum())
    centres = cells.shift if has_constant else np.zeros_like(cells.shift)
    values = reduced.values if has_constant else reduced.values + np.outer(ones, cells.shift)

    # CodedColumn j of `loadings` writes the j-th kept column of X in the basis.
    count = len(independent)
    kept = list(occupied[independent])
    loadings = np.zeros((count + len(numeric), count + len(numeric)))
    loadings[:count, :count] = np.diag(lengths[kept])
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
            loadings[: len(kept) + 1, len(kept)] = np.append(weights, length)
            span.add(leftover / length)
            kept.append(len(plain) + index)
    rank = len(kept)
    loadings = loadings[:rank, :rank]
    to_raw = linalg.solve_triangular(loadings, np.eye(rank)) if rank else loadings
    all_centres = np.concatenate([np.zeros(len(plain)), centres[:-1]])
    constant = to_raw[:, :count] @ constant
    if coding.binding.formula.intercept:
        constant = np.eye(rank)[0]  # exactly, so that a large shift of y reaches no other coefficient
    to_raw = to_raw - np.outer(constant, all_centres[kept] @ to_raw)

    columns = (*plain, *numeric)
    ranking = [(), *coding.binding.formula.fixed]
    order = np.argsort([ranking.index(columns[index].term) for index in kept], kind="stable")
    fixed = Fixed(
        columns=columns,
        raw=side_by_side([patterns, values[:, :-1]]) if numeric else patterns,
        centres=all_centres,
        kept=np.array(kept, dtype=int)[order],
        basis=side_by_side([unit, span.extra]) if rank > count else unit,
        gram=linalg.block_diag(gram, np.eye(rank - count)) if rank > count else gram,
        to_raw=to_raw[order],
        offset=(constant * centres[-1])[order],
        log_det=-float(np.log(np.diag(loadings)).sum()),
        has_constant=has_constant,
        contrasts=contrasts,
        noise=np.concatenate([np.zeros(len(plain)), noise]),
        imprecise=tuple(imprecise),
    )
    return fixed, *span.split(values[:, -1])


def _is_curved(column: CodedColumn) -> bool:
    """Whether it is a product or a function of covariates, which far from zero is all but a straight line."""
    return len(column.covariates) > 1 or column.covariates[0][0].expression.head not in ("column", "days")


class _Span:
    """The span of the indicator columns and of a growing set of orthonormal columns."""

    def __init__(self, unit: Matrix, gram: Array, room: int) -> None:
        self.unit, self.inverse = unit, np.linalg.inv(gram)
        self.store = np.empty((unit.shape[0], room), order="F")
        self.extra = self.store[:, :0]

    def add(self, column: Array) -> None:
        self.extra = self.store[:, : self.extra.shape[1] + 1]
        self.extra[:, -1] = column

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Least-squares coefficients and residual. The second pass removes the first one's rounding."""
        weights = np.zeros(len(self.inverse) + self.extra.shape[1])
        for _ in range(2):
            first, second = self.inverse @ (self.unit.T @ vector), self.extra.T @ vector
            vector = vector - self.unit @ first
            if len(second):
                vector -= self.extra @ second
            weights += np.concatenate([first, second])
        return weights, vector
