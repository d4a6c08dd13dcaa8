"""Random terms with any columns, for any number of traits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bvc._design.formula.parts import Bar
from bvc._design.rows.coding import CodedColumn
from bvc._design.terms import Term
from bvc._structures.within.diagonal import Diagonal
from bvc._structures.within.unstructured import Unstructured
from bvc._support.arrays import Array
from bvc._support.covariances import triangle_of
from bvc._support.errors import DataError, listing

_COLLINEAR = 1e-7


@dataclass(frozen=True, eq=False)
class SlopeRows:
    """The columns [1, slopes - shift] for one trait.

    Attributes
    ----------
    name : the trait's, or "" for a single response
    scale : the trait's unit, over the design's
    count : the rows of data that have the trait
    root : R with R'R the mean products of the columns over those rows, without weights
    on_diagonal : the same, with each row counted by what a grouping's intercept adds to the diagonal of V
    rows, cell, values : the reduced rows on which the columns are not zero, their cells, and the columns
    """

    name: str
    scale: float
    count: float
    root: Array
    on_diagonal: Array
    rows: Array
    cell: Array
    values: Array


def with_columns(
    intercept: Term, bar: Bar, columns: list[CodedColumn], shifts: dict[str, float], traits: list[SlopeRows]
) -> tuple[Term, Array]:
    """The term of a grouping with these columns; and its working columns in terms of [1, slopes - shift]."""
    # Column j of the formula is [1, slopes - shift] @ written[:, j].
    written, slopes = np.zeros((1 + len(shifts), len(columns))), list(shifts)
    for place, column in enumerate(columns):
        written[0, place] = shifts[column.name] if column.term else 1.0
        if column.term:
            written[1 + slopes.index(column.name), place] = 1.0
    is_centred = bar.intercept and bar.is_correlated
    count, levels = len(columns) * len(traits), len(intercept.members)
    to_formula, to_centred = np.zeros((2, count, count))
    squares, spreads, working, entries = [], [], [], []
    for number, trait in enumerate(traits):
        block = slice(number * len(columns), (number + 1) * len(columns))
        means = trait.root[:, 0] @ trait.root
        deviations = written.copy()
        deviations[0] = -means[1:] @ written[1:]
        centred, uncentring = written.copy(), np.eye(len(columns))
        if is_centred:
            centred[:, 1:], uncentring[0, 1:] = deviations[:, 1:], -(means @ written[:, 1:])
        basis = _working_basis(trait.on_diagonal @ centred, bar.is_correlated, columns, intercept.name)
        to_centred[block, block] = trait.scale * basis
        to_formula[block, block] = trait.scale * uncentring @ basis
        squares += list(trait.count * ((trait.on_diagonal @ centred) ** 2).sum(axis=0))
        sds, sizes = (np.linalg.norm(trait.root @ each, axis=0) for each in (deviations, written))
        has_covariate = np.array([bool(column.covariates) for column in columns])
        reach = 1.0 if intercept.memberships is None else np.linalg.norm(trait.on_diagonal[:, 0])
        spreads += list(reach * np.where(has_covariate, np.where(sds > 1e-14 * sizes, sds, sizes), 1.0))
        working += list(trait.scale * (centred @ basis).T)
        values = trait.values @ (centred @ basis)
        # Where a column is zero, its shift must not leave rounding behind.
        rows, places = np.nonzero(np.abs(values) > 1e-13 * np.abs(trait.values) @ np.abs(centred @ basis))
        unknowns = (block.start + places) * levels + intercept.codes[trait.cell[rows]]
        entries.append((values[rows, places], trait.rows[rows], unknowns))

    values, rows, unknowns = map(np.concatenate, zip(*entries, strict=True))
    shape = (intercept.incidence.shape[0], count * levels)
    incidence = sparse.csr_array((values, (rows.astype(np.int32), unknowns.astype(np.int32))), shape=shape)
    if intercept.memberships is not None:
        incidence = incidence @ sparse.block_diag([intercept.memberships] * count, format="csr")
    labels = tuple(_label(trait.name, column) for trait in traits for column in columns)
    is_bare = not traits[0].name and bar.intercept
    within = (Unstructured if bar.is_correlated and count > 1 else Diagonal)(
        names=tuple(
            intercept.name if is_bare and not place else f"{label}|{intercept.name}"
            for place, label in enumerate(labels)
        ),
        labels=labels,
        traits=np.repeat(np.arange(len(traits)), len(columns)),
        sources=np.array([1 + slopes.index(column.name) if column.term else 0 for column in columns]),
        to_formula=to_formula,
        to_centred=to_centred,
        squares=np.array(squares),
        spreads=np.array(spreads),
    )
    return replace(intercept, incidence=incidence, within=within), np.array(working)


def _label(trait: str, column: CodedColumn) -> str:
    return ":".join(filter(None, (trait, column.name if column.term or not trait else "")))


def _working_basis(columns: Array, is_correlated: bool, named: list[CodedColumn], grouping: str) -> Array:
    """B, such that columns @ B have length 1, and are orthogonal if they are correlated."""
    lengths = np.linalg.norm(columns, axis=0)
    triangle = np.diag(lengths)
    if is_correlated:
        triangle = triangle_of(np.vstack([columns, np.zeros_like(triangle)]))
    spanned = np.abs(triangle.diagonal()) <= _COLLINEAR * lengths
    if spanned.any():
        raise DataError(
            f"In the random term of {grouping}, "
            f"{listing(named[place].name for place in np.flatnonzero(spanned))} is zero in every row, or is "
            "a combination of the columns before it. Remove it; or, if it is a power of a covariate far "
            "from zero, centre that covariate."
        )
    basis = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
    # Rounding must not tie together the columns of a factor, which are orthogonal already.
    return np.where(np.abs(basis) * lengths[:, None] > 1e-13, basis, 0.0)
