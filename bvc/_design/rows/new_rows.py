"""New rows in the terms of a model: their levels, and their X if the data can estimate it."""

from __future__ import annotations

from dataclasses import replace
from decimal import Decimal, InvalidOperation

import numpy as np
import pandas as pd

from bvc._design.assembly.fixed_part import indicator_columns
from bvc._design.record import Design, Trait
from bvc._design.rows.columns import Factor, extract, label_texts
from bvc._design.rows.dates import as_days
from bvc._design.rows.observations import RowTerms
from bvc._design.rows.response import new_trials
from bvc._support.arrays import Array, Matrix, dense, row_norms, side_by_side
from bvc._support.errors import DataError, listing
from bvc._tables import match_column
from bvc._tables.labels import is_date


def new_rows(design: Design, data: pd.DataFrame) -> RowTerms:
    """The rows in the model's terms. They need every column of the model but the response."""
    binding, formula = design.coding.binding, design.formula
    computed = [*formula.measures[len(formula.traits) :], *binding.covariates]
    derived = {node.value: node.columns() for node in formula.derived}
    needed = [name for factor in binding.factors for name in derived.get(factor, [factor])]
    needed += [name for part in computed for name in part.expression.columns()]
    binding = replace(binding, source={name: match_column(name, data.columns) for name in needed})
    columns = extract(binding, data, dict(design.learned), with_response=False)
    if columns.missing or not len(data):
        raise DataError(f"The new data are empty or have missing values ({listing(columns.missing)}).")
    codes = {name: _recoded(design.factors[name], factor) for name, factor in columns.factors.items()}
    roles = dict.fromkeys(filter(None, [formula.residual_by]), "residual's grouping")
    for part in (part for part in formula.predictors if part not in binding.covariates):
        roles[part.expression.value] = "fixed factor" if part in formula.variables else "factor"
    for name, role in roles.items():
        unseen = codes[name] >= len(design.factors[name].labels)
        if unseen.any():
            label = columns.factors[name].labels[columns.factors[name].codes[unseen][0]]
            raise DataError(
                f"The {role} {name} has no level {label!r} in the model, so it cannot be predicted."
            )
    _, covariates = design.coding.covariate_columns(codes, columns.covariates, len(data))
    _, plain = indicator_columns(design.coding, codes, len(data), design.fixed.contrasts)
    matrix = side_by_side([plain, covariates])
    for trait in design.traits:
        _refuse_inestimable(trait, matrix, data.index)
    slopes = design.coding.slope_columns(codes, columns.covariates, len(data))[1]
    labels = {name: _with_unseen(design.factors[name], columns.factors[name], codes[name]) for name in codes}
    trials = new_trials(formula, data) if formula.family else None
    return RowTerms(codes, matrix, columns.offset, slopes, columns.weights, labels, trials)


def _with_unseen(known: Factor, new: Factor, codes: Array) -> pd.Index:
    unseen = np.unique(new.codes[codes >= len(known.labels)])
    return pd.Index([*known.labels, *new.labels[unseen]], dtype=object)


def _dropped(trait: Trait) -> Array:
    return np.setdiff1d(np.arange(len(trait.fixed.columns)), trait.fixed.kept)


def estimability_gaps(trait: Trait, matrix: Matrix) -> Array:
    """A dropped column is a combination of the kept ones in the data, and must be so in a new row too.

    This is how far each row of all the coded columns is from that, with 0 for what is only rounding.
    """
    fixed, dropped = trait.fixed, _dropped(trait)
    if not len(dropped):
        return np.empty((matrix.shape[0], 0))
    totals = dense(fixed.basis.T @ fixed.raw[:, dropped])
    totals += np.outer(fixed.basis.T @ trait.ones, fixed.centres[dropped])
    on_basis = fixed.whitener @ (fixed.whitener.T @ totals)
    kept, aliased = matrix[:, fixed.kept], dense(matrix[:, dropped])
    gap = aliased - kept @ (fixed.to_raw @ on_basis)
    # Rounding grows with the terms that cancel, and with how far the row lies from the data.
    leverage = row_norms(kept @ fixed.to_raw @ fixed.whitener)
    rounding = 1e-12 * (abs(kept) @ (abs(fixed.to_raw) @ np.abs(on_basis)) + np.abs(aliased))
    rounding += np.outer(leverage, 1e-12 * np.linalg.norm(on_basis, axis=0) + 10 * fixed.noise[dropped])
    return np.where(np.abs(gap) > rounding + 1e-9 * (fixed.noise[dropped] == 0), gap, 0.0)


def _refuse_inestimable(trait: Trait, matrix: Matrix, index: pd.Index) -> None:
    rows, columns = np.nonzero(estimability_gaps(trait, matrix))
    if len(rows):
        raise DataError(
            f"The mean is not estimable in {len(set(rows)):,} of the new rows, first at index "
            f"{index[rows[0]]}: it depends on {trait.fixed.columns[_dropped(trait)[columns[0]]].name}, which "
            "the data cannot separate from the other fixed effects, as with an empty cell of an "
            "interaction. Leave such rows out, or simplify the fixed part."
        )


def _recoded(known: Factor, new: Factor) -> Array:
    """Labels match by value, by their text, or by what a text spells: a file gives "1" where one types 1."""
    place = known.labels.get_indexer(new.labels)
    by_text = pd.Index(label_texts(known.labels)).get_indexer(label_texts(new.labels))
    place = np.where(place >= 0, place, by_text)
    if (place < 0).any():
        meanings = pd.Series(_meanings(known.labels), dtype=object).drop_duplicates(keep=False).dropna()
        by_meaning = {meaning: code for code, meaning in meanings.items()}
        for at in np.flatnonzero(place < 0):
            place[at] = _same_level(known.labels, by_meaning, new.labels[at])
    place[place < 0] = len(known.labels) + np.arange((place < 0).sum())
    return place[new.codes]


def _same_level(labels: pd.Index, by_meaning: dict[object, int], label: object) -> int:
    """The level that one label means, or -1. Alone, it is matched as if no other label stood beside it."""
    spells_a_date = isinstance(label, str) and is_date(label)
    if spells_a_date and labels.dtype.kind == "M" and (code := labels.get_indexer([label])[0]) >= 0:
        return int(code)
    code = by_meaning.get(_meanings(pd.Index([label], dtype=object))[0], -1)
    # As texts, "01" and "1" are different lots.
    are_codes = code >= 0 and isinstance(label, str) and isinstance(labels[code], str) and not is_date(label)
    return -1 if are_codes else code


def _meanings(labels: pd.Index) -> list[object]:
    """The day or the number that each label stands for, or None."""
    if all(map(is_date, labels)):
        try:
            return [f"day {days}" for days in as_days(labels.to_series(), "")]
        except DataError:
            return [None] * len(labels)
    return [_number(str(label)) for label in labels.to_numpy()]


def _number(text: str) -> Decimal | None:
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() else None
