"""The columns of X and Z, as formulaic codes them: each is a pattern of levels times some covariates."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bvc._design.formula.parts import Product, Variable, term_name
from bvc._design.rows.columns import Binding, label_texts
from bvc._support.arrays import Array, Matrix, compressed_rows, group_rows
from bvc._support.errors import DataError
from bvc._support.memory import remembered

MAX_CODED_COLUMNS = 20_000
MAX_PARAMETERS = 250
_DENSE_UP_TO = 50_000  # entries of a matrix


@dataclass(frozen=True)
class CodedColumn:
    """One column of X or Z: the product of its `covariates`, in the rows that have its `levels`.

    Attributes
    ----------
    term : () for the intercept
    covariates : each is a variable, and which of its columns
    levels : each is a factor's column, and a label
    """

    name: str
    term: Product
    covariates: tuple[tuple[Variable, int], ...] = ()
    levels: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Coding:
    """The fixed part, once the levels of its factors are known."""

    binding: Binding
    levels: dict[str, pd.Index]

    @property
    def factors(self) -> list[Variable]:
        """The variables of the fixed part that are factors."""
        return [part for part in self.binding.formula.variables if part not in self.binding.covariates]

    def patterns(
        self, codes: dict[str, Array], rows: int, terms: list[Product]
    ) -> tuple[list[CodedColumn], Matrix]:
        """The columns for `terms` with every covariate set to 1, at rows with these level codes."""
        intercept = [()] if self.binding.formula.intercept else []
        factors = [part for part in self.factors if any(part in term for term in terms)]
        matrix: Matrix = None
        if factors:
            names = [part.expression.value for part in factors]
            sizes = [len(self.levels[name]) for name in names]
            combination, members = group_rows([codes[name] for name in names], sizes, rows)
            distinct = {name: codes[name][members] for name in names}
            self._refuse_wide_terms(terms)
            key = (tuple(terms), *(levels.astype(np.int32).tobytes() for levels in distinct.values()))
            # formulaic takes a millisecond, and a model asks for the same levels several times.
            coded, matrix = remembered(self, key, lambda: self._contrasts(distinct, len(members), terms))
        else:
            coded = [(term, [(part, "", "") for part in term]) for term in (*intercept, *terms)]
        columns, origins = [], []
        for origin, (term, parts) in enumerate(coded):
            for column in self._expand(term, parts):
                columns.append(column)
                origins.append(origin)
        if matrix is None:
            return columns, np.broadcast_to(1.0, (rows, len(columns)))
        matrix = matrix[:, origins]
        matrix = compressed_rows(matrix) if rows * len(origins) > _DENSE_UP_TO else matrix.toarray()
        return columns, matrix[combination]

    def _refuse_wide_terms(self, terms: list[Product]) -> None:
        for term in terms:
            width = math.prod(len(self.levels[p.expression.value]) for p in term if p in self.factors)
            if width > MAX_CODED_COLUMNS:
                raise DataError(
                    f"The fixed term {term_name(term)} has {width:,} combinations of "
                    f"levels; the limit is {MAX_CODED_COLUMNS:,}. Make it a random term, or use one column "
                    "that names the combinations that occur."
                )

    def _contrasts(self, codes: dict[str, Array], rows: int, terms: list[Product]) -> tuple[Any, Matrix]:
        import formulaic

        # formulaic sees placeholders only, so no text from the user reaches its evaluator.
        variables = list(dict.fromkeys(part for term in terms for part in term))
        frame = pd.DataFrame(index=range(rows))
        for number, part in enumerate(variables):
            name = part.expression.value
            categories = range(len(self.levels[name])) if part in self.factors else None
            frame[f"v{number}"] = pd.Categorical(codes[name], categories) if categories else 1.0
        spelled = {frozenset(f"v{variables.index(part)}" for part in term): term for term in terms}
        text = " + ".join(":".join(f"v{variables.index(part)}" for part in term) for term in terms)
        start = "1" if self.binding.formula.intercept else "0"
        matrix = formulaic.model_matrix(f"{start} + {text}", frame, output="sparse", context={})
        texts = {part: label_texts(self.levels[part.expression.value]) for part in self.factors}
        names = matrix.model_spec.column_names
        coded: list[Any] = [None] * len(names)
        for key, indices in matrix.model_spec.term_indices.items():
            term = spelled.get(frozenset(factor.expr for factor in key.factors), ())
            for index in indices:
                parts = []
                for number, treatment, level in re.findall(r"v(\d+)(?:\[(T\.)?(\d+)\])?", names[index]):
                    part = variables[int(number)]
                    label = texts[part][int(level)] if level else ""
                    parts.append((part, f"[{treatment}{label}]" if level else "", label))
                coded[index] = (term, parts)
        return coded, sparse.csr_array(matrix.__wrapped__)

    def _expand(self, term: Product, parts: list[tuple[Variable, str, str]]) -> list[CodedColumn]:
        """One column per power of each poly() in the term. A part has a suffix and a label, if a factor."""
        covariates = [part for part, *_ in parts if part in self.binding.covariates]
        levels = tuple((part.expression.value, label) for part, suffix, label in parts if suffix)
        degrees = [part.expression.width or 1 for part in covariates]
        columns = []
        for choice in itertools.product(*map(range, degrees)):
            chosen = dict(zip(covariates, choice, strict=True))
            name = ":".join(
                part.name + (f"[{chosen[part] + 1}]" if part.expression.width else suffix)
                for part, suffix, _ in parts
            )
            if name == "Intercept" and self.binding.formula.intercept:
                raise DataError(
                    "A covariate cannot be called 'Intercept', which names the constant. Rename it."
                )
            columns.append(CodedColumn(name or "Intercept", term, tuple(chosen.items()), levels))
        return columns

    def covariate_columns(
        self, codes: dict[str, Array], covariates: dict[Variable, Array], rows: int
    ) -> tuple[list[CodedColumn], Array]:
        """The columns of X that involve a covariate, row by row."""
        terms = [term for term in self.binding.formula.fixed if set(term) & set(self.binding.covariates)]
        if not terms:
            return [], np.empty((rows, 0))
        return self._valued(codes, covariates, rows, terms, lambda column: bool(column.covariates))

    def slope_columns(
        self, codes: dict[str, Array], covariates: dict[Variable, Array], rows: int
    ) -> tuple[list[list[CodedColumn]], Array]:
        """The columns of each random term; and row by row, the `distinct_slopes` among them."""
        of_terms, values = [], dict[str, Array]()
        for bar in self.binding.formula.random:
            if not bar.slopes:
                of_terms.append([CodedColumn("Intercept", ())])
                continue
            formula = replace(self.binding.formula, intercept=bar.intercept, fixed=bar.slopes)
            of_term = Coding(replace(self.binding, formula=formula), self.levels)
            of_term._refuse_as_slopes(bar.name)
            columns, block = of_term._valued(codes, covariates, rows, list(bar.slopes), lambda _: True)
            of_terms.append(columns)
            values |= {column.name: block[:, place] for place, column in enumerate(columns)}
        stacked = [values[column.name] for column in distinct_slopes(of_terms)]
        return of_terms, np.array(stacked).reshape(len(stacked), rows).T

    def _refuse_as_slopes(self, grouping: str) -> None:
        for term in self.binding.formula.fixed:
            name = term_name(term)
            sizes = [len(self.levels[part.expression.value]) for part in term if part in self.factors]
            if 1 in sizes:
                raise DataError(
                    f"In ({name}|{grouping}), a factor before the bar has only one level. Remove it."
                )
            if math.prod(sizes) > MAX_PARAMETERS:
                raise DataError(
                    f"({name}|{grouping}) has {math.prod(sizes):,} columns, each with its own variance; the "
                    f"limit is {MAX_PARAMETERS} parameters. If {name} is a covariate, store it as numbers; "
                    f"if not, write (1|{grouping}:{name})."
                )

    def _valued(
        self,
        codes: dict[str, Array],
        covariates: dict[Variable, Array],
        rows: int,
        terms: list[Product],
        is_wanted: Callable[[CodedColumn], bool],
    ) -> tuple[list[CodedColumn], Array]:
        columns, patterns = self.patterns(codes, rows, terms)
        wanted = [index for index, column in enumerate(columns) if is_wanted(column)]
        block = patterns[:, wanted]
        values = np.array(block.toarray() if sparse.issparse(block) else block, order="F")
        for place, index in enumerate(wanted):
            for variable, power in columns[index].covariates:
                values[:, place] *= covariates[variable].reshape(rows, -1)[:, power]
        return [columns[index] for index in wanted], values


def distinct_slopes(of_terms: list[list[CodedColumn]]) -> list[CodedColumn]:
    """The columns of the random terms, each once and without the intercept."""
    return list({column.name: column for columns in of_terms for column in columns if column.term}.values())
