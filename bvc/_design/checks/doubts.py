"""Refuse a model whose data may well mean something other than its formula says."""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterator

import numpy as np

from bvc._design.checks.support import crossed_pairs
from bvc._design.record import Design
from bvc._design.terms import Term
from bvc._support.arrays import Array, group_rows
from bvc._support.errors import DataError, listing
from bvc._tables.frames import is_numeral
from bvc._tables.labels import is_date
from bvc._tables.names import name_key
from bvc._tables.options import option

_MOST_CELLS = 50_000


def refuse_doubts(design: Design, shared: Container[str], categorical: Container[Hashable]) -> None:
    """`shared` has the keys of the columns in `shared_labels`, and `categorical` the declared factors."""
    for doubts in (
        _long_labels(design),
        _codes_as_covariates(design),
        _covariates_as_factors(design, categorical),
        _repeated_studies(design, shared),
        _restarting_labels(design, shared),
    ):
        if doubt := next(doubts, None):
            raise DataError(doubt)


def _long_labels(design: Design) -> Iterator[str]:
    for name, factor in design.factors.items():
        if factor.labels.dtype.kind == "f" and _past_whole_numbers(factor.labels.to_numpy()):
            yield (
                f"The labels of {name} are floats too long to hold every digit, so different ones may have "
                "become one level. Load that column as text or as nullable integers."
            )


def _past_whole_numbers(labels: Array) -> bool:
    return bool((np.spacing(np.abs(labels[np.isfinite(labels)])) > 1).any())


def _codes_as_covariates(design: Design) -> Iterator[str]:
    """In machine + (1|worker:machine), machines 1, 2 and 3 are hardly a trend. Doses of 0, 20 and 40 are."""
    alone = [term.name for term in design.terms]
    grouping = [name for term in design.terms for name in term.factors]
    for variable in (part for part in design.formula.variables if part in design.coding.binding.covariates):
        name = variable.name
        if name in grouping and name not in alone:
            values = np.sort(design.factors[name].labels.to_numpy(dtype=float))
            if len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all():
                yield (
                    f"{name} is numeric, so the fixed part would give it one slope, though a random term "
                    f"groups by it. If it is a factor, write C({name}); for the slope, write I({name})."
                )


def _covariates_as_factors(design: Design, categorical: Container[Hashable]) -> Iterator[str]:
    binding = design.coding.binding
    for variable in design.formula.predictors:
        name, column = variable.name, variable.expression.value
        if variable in binding.covariates or variable.as_factor or variable.expression.head != "column":
            continue
        labels = design.factors[column].labels
        if len(labels) < 3 or column not in binding.source or binding.source[column] in categorical:
            continue
        start = f"{name} would be a factor with {len(labels)} levels"
        texts = [label for label in labels if not is_numeral(label)]
        if labels.dtype.kind == "m" or all(map(is_date, labels)):
            kind = "durations" if labels.dtype.kind == "m" else "dates"
            yield (
                f"{name} holds {kind}, and would be a factor with {len(labels)} levels. For a trend over "
                f"time write days({name}); C({name}) confirms the factor."
            )
        elif len(labels) > 4 and not texts and not all(float(label).is_integer() for label in labels):
            yield (
                f"{start} because its numbers are stored as text. Convert it if it is a covariate, or write "
                f"C({name})."
            )
        elif 0 < len(texts) < len(labels) / 4:
            yield (
                f"{start} because it holds text ({listing(map(repr, texts), 3)}). Correct that if it is a "
                f"covariate, or write C({name})."
            )


def _repeated_studies(design: Design, shared: Container[str]) -> Iterator[str]:
    """A meta-analysis gives each row an effect of its own, and (1|study) does so only if no label repeats."""
    formula = design.formula
    if not formula.known_variance or len(formula.random) != 1 or formula.has_memberships:
        return
    (bar,), (term,) = formula.random, design.terms
    if not bar.slopes and term.size < design.n and not any(name_key(name) in shared for name in bar.factors):
        yield (
            f"The labels of {term.name} repeat: {design.n:,} rows have {term.size:,} of them, so the rows of "
            "one label would share one true effect. Add a column that numbers the rows, such as effect. Then "
            f"(1|{term.name}/effect) gives a variance between and one within the labels, and (1|effect) is "
            f"the usual meta-analysis. If one effect for each label is meant, say so with "
            f"{option('shared_labels', bar.factors[-1])}."
        )


def _restarting_labels(design: Design, shared: Container[str]) -> Iterator[str]:
    """Crossed factors where one's labels run 1, 2, ... within each level of the other, to varying ends."""
    for pair in crossed_pairs(design) if len(design.counts) <= _MOST_CELLS else []:
        names = {term.name for term in pair}
        if any(names <= set(term.factors) for term in design.terms):
            continue  # their interaction holds what the nested term would
        for outer, inner in (pair, pair[::-1]):
            if name_key(inner.name) not in shared and _restarts_within(outer, inner, design.n):
                yield (
                    f"{outer.name} and {inner.name} would be read as crossed, but the labels of {inner.name} "
                    f"seem to restart within each {outer.name}. If they do, write "
                    f"(1|{outer.name}/{inner.name}). If each is the same in every {outer.name}, say so with "
                    f"{option('shared_labels', inner.name)}."
                )


def _restarts_within(outer: Term, inner: Term, rows: int) -> bool:
    _, members = group_rows([outer.codes, inner.codes], [outer.size, inner.size], len(outer.codes))
    # With one row for each pair, as when patients drop out of their visits, nesting would be the residual.
    if len(members) in (outer.size * inner.size, rows):
        return False
    filled = np.bincount(outer.codes[members])
    last = inner.codes[members][np.cumsum(filled) - 1]
    short = (filled < inner.size).sum() >= max(2, outer.size / 4)
    # A full crossing with a stray level has one odd end; labels that restart have several.
    varying = outer.size - np.bincount(filled).max() >= 2
    return bool(np.array_equal(last + 1, filled) and short and varying)
