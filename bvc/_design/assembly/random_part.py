"""The random terms: their levels, their nesting, and the sum-to-zero convention."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from bvc._design.formula.parts import Bar
from bvc._design.rows.cells import Cells
from bvc._design.rows.coding import Coding
from bvc._design.terms import Term
from bvc._structures.covariances.independent import Independent
from bvc._structures.covariances.sum_to_zero import SumToZero
from bvc._structures.within.diagonal import Diagonal
from bvc._support.arrays import Array, group_rows
from bvc._support.errors import DataError, FormulaError


def random_terms(coding: Coding, cells: Cells, reduced_rows: int) -> list[Term]:
    """One term for each (1|...) of the formula."""
    terms: list[Term] = []
    for bar in coding.binding.formula.random:
        term = intercept_term(coding, cells.codes, cells.counts, bar, reduced_rows)
        if term.counts.max() == 1:
            raise DataError(
                f"The random term {term.name} has one row per level, so it is the residual. "
                "Remove it from the formula; the residual then includes it."
            )
        terms.append(term)
    return terms


def intercept_term(
    coding: Coding,
    cell_codes: dict[str, Array],
    cell_counts: Array,
    bar: Bar,
    reduced_rows: int,
) -> Term:
    """The random intercept of one grouping."""
    name, factors, cells = bar.name, bar.factors, len(cell_counts)
    if name in ("residual", "total"):
        raise FormulaError(
            f"A grouping column cannot be called {name!r}: results use that name for their own row. "
            f"Rename the column, or write it as {name.capitalize()} in the formula."
        )
    if any(other.name == name and other.parts != bar.parts for other in coding.binding.formula.random):
        raise FormulaError(f"Two different terms are both called {name}. Rename the column with a colon.")
    sizes = [len(coding.levels[factor]) for factor in factors]
    codes, members = group_rows([cell_codes[factor] for factor in factors], sizes, cells)
    if len(factors) == 1:
        codes = cell_codes[factors[0]]
    if len(members) == 1:
        raise DataError(
            f"The random term {name} has only one level, so its variance cannot be estimated. "
            "Remove it from the formula."
        )
    counts = np.bincount(codes, cell_counts)
    starts = np.minimum(np.arange(reduced_rows + 1, dtype=np.int32), cells)
    incidence = sparse.csr_array((np.sqrt(cell_counts), codes, starts), shape=(reduced_rows, len(members)))
    within = Diagonal.intercept(name, float(counts.sum()))
    return Term(name, factors, codes, members, counts, incidence, Independent(len(members)), within)


def nesting(terms: list[Term]) -> Array:
    """The matrix whose entry (j, k) says that each level of j lies in one level of k."""
    nested = np.zeros((len(terms), len(terms)), dtype=bool)
    for (j, inner), (k, outer) in itertools.permutations(enumerate(terms), 2):
        if len(inner.members) < len(outer.members) or inner.is_overlay or outer.is_overlay:
            continue
        by_name = set(outer.factors) <= set(inner.factors)
        nested[j, k] = by_name or np.array_equal(outer.codes[inner.members][inner.codes], outer.codes)
        if nested[j, k] and len(inner.members) == len(outer.members):
            nested[j, k] = False
            if inner.related or outer.related:  # the relationships tell them apart
                continue
            raise DataError(
                f"The random terms {inner.name} and {outer.name} group the rows in the same way, so their "
                "variances cannot be told apart. Keep only one of them."
            )
    return nested


def restrict(coding: Coding, codes: dict[str, Array], terms: list[Term]) -> tuple[list[Term], Array]:
    """Mark the terms that sum to zero, and write their covariances in terms of ordinary ones.

    Summing to zero over a factor with a levels gives Z Z' - Z_r Z_r' / a, where r is the term without
    that factor. So a restricted model is an ordinary one with variances M s, and M is returned.
    """
    main_effects = [term[0] for term in coding.binding.formula.fixed if len(term) == 1]
    fixed_factors = {part.expression.value for part in main_effects if part in coding.factors}
    position = {frozenset(term.factors): index for index, term in enumerate(terms)}
    mixing = np.eye(len(terms))
    marked = []
    for index, term in enumerate(terms):
        factors = frozenset(term.factors)
        over = tuple(name for name in term.factors if name in fixed_factors and factors - {name} in position)
        for count in range(1, len(over) + 1):
            for removed in itertools.combinations(over, count):
                rest = factors - set(removed)
                if rest not in position:
                    raise FormulaError(
                        f"With restricted=True, {term.name} sums to zero over {' and '.join(removed)}, "
                        f"which needs the term (1|{':'.join(sorted(rest))}) in the model too. Add it."
                    )
                weight = math.prod(-1 / len(coding.levels[name]) for name in removed)
                mixing[position[rest], index] = weight
        if over:
            parent = terms[position[factors - set(over)]]
            shape = (parent.size, *(len(coding.levels[name]) for name in over))
            axes = [each[term.members] for each in (parent.codes, *(codes[name] for name in over))]
            term = replace(term, among=SumToZero(shape, np.ravel_multi_index(axes, shape)), sums_over=over)
        marked.append(term)
    return marked, mixing
