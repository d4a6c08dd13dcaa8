"""From whatever the user passes as data to a design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bvc._design.assembly.build import design_from_cells, design_from_rows
from bvc._design.assembly.memberships import Relations
from bvc._design.assembly.partitions import design_from_partitions, is_dask_frame, prepared
from bvc._design.checks.doubts import refuse_doubts
from bvc._design.formula.arguments import related_groupings, with_family, with_residual
from bvc._design.formula.parser import parse_formula
from bvc._design.formula.parts import Formula
from bvc._design.record import Design
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    DataError,
    DataWarning,
    FormulaError,
    MethodError,
    distinct,
    unknown,
)
from bvc._support.threads import blas_for, serial_blas
from bvc._tables.frames import as_frame, origin_of, reading_cautions, shared_labels, with_file_rows
from bvc._tables.names import name_key
from bvc._tables.options import as_texts
from bvc._tables.partitions import tidy_partitions


def declare(
    text: str,
    data: Any,
    restricted: bool,
    read: Mapping[str, Any] | None,
    summaries: tuple[str, float | str | None] | None = None,
    residual: tuple[object, object, object] = (None, None, None),
    related: Mapping[str, Any] | None = None,
    family: tuple[object, object] = (None, None),
) -> Design:
    """The design for rows, or for cell means with (count, within_ss). `with_residual` reads `residual`."""
    formula = with_family(with_residual(parse_formula(text), *residual), *family)
    relations, doubts = _relations(formula, related)
    formula = replace(formula, related=tuple(relations))
    if not isinstance(restricted, bool):
        raise BvcError(f"restricted must be True or False, not {restricted!r}.")
    if restricted and formula.structures:
        raise FormulaError(
            f"restricted=True does not work with {formula.structures[0]}. Leave it out; (0 + factor|group) "
            "gives the effects of a fixed factor within each group a covariance of their own."
        )
    if is_dask_frame(data) and (formula.has_memberships or formula.family):
        raise MethodError(f"A Dask frame does not work with {formula.structures[0]}. Pass data.compute().")
    design = _from_data(formula, data, restricted, read, summaries, relations)
    for term in design.terms:
        if term.among.is_dense:
            # Its one eigendecomposition is made here, since the samplers hold BLAS to one thread.
            with blas_for(len(term.recorded)):
                _ = term.among.root
    return replace(design, cautions=distinct([*doubts, *design.cautions])) if doubts else design


def _relations(formula: Formula, related: Mapping[str, Any] | None) -> tuple[Relations, list[BvcWarning]]:
    """The pedigree or the matrix of each grouping that has one, and the cautions about them."""
    if related is None or (isinstance(related, Mapping) and not related):
        return {}, []
    if not isinstance(related, Mapping):
        raise BvcError(
            "related takes a mapping from a grouping to its pedigree or matrix, such as "
            f"{{'animal': bvc.Pedigree('pedigree.csv')}}, not a {type(related).__name__}."
        )
    from bvc._relations.given import read_relations  # it loads numba

    groupings = related_groupings(formula, related)
    for name in (name for name in related if name not in groupings):
        known = dict.fromkeys(bar.name for bar in formula.random)
        raise FormulaError(f"In related: {unknown('grouping of a random term', name, known)}")
    relations = read_relations(related)
    by_grouping = {groupings[name]: relation.known for name, relation in relations.items()}
    if clashes := [
        name for name, each in relations.items() if each.known is not by_grouping[groupings[name]]
    ]:
        raise FormulaError(
            f"In related, {groupings[clashes[0]]} is given two different relationships. Keep one."
        )
    return by_grouping, [caution for relation in relations.values() for caution in relation.cautions]


def _from_data(
    formula: Formula,
    data: Any,
    restricted: bool,
    read: Mapping[str, Any] | None,
    summaries: tuple[str, float | str | None] | None,
    relations: Relations,
) -> Design:
    with serial_blas():
        if is_dask_frame(data) and summaries is None:
            return _from_partitions(formula, prepared(formula, data), restricted, read or {})
        frame = frame_for([formula], data, read, summaries or ())
        said = reading_cautions(frame)
        try:
            if summaries is None:
                design = design_from_rows(formula, frame, restricted, relations)
            else:
                design = design_from_cells(formula, frame, *summaries, restricted, relations)
            refuse_doubts(design, shared_labels(frame), _categorical(design, frame))
        except DataError as error:
            # The cause may lie in how the file was read, and an error would lose those cautions.
            on_reading = f" On reading the data: {' '.join(map(str, said))}" * bool(said)
            raise DataError(with_file_rows(str(error), frame) + on_reading) from None
    if not said and not origin_of(frame):
        return design
    return replace(design, cautions=distinct([*said, *design.cautions]), origin=origin_of(frame))


def _from_partitions(formula: Formula, data: Any, restricted: bool, read: Mapping[str, Any]) -> Design:
    said: list[str] = []
    tidy = tidy_partitions(data, read, _roles([formula], ()), said)
    if tidy is None:
        return _from_data(formula, data.compute(), restricted, read, None, {})
    design = design_from_partitions(formula, tidy, restricted)
    refuse_doubts(design, set(map(name_key, as_texts(read.get("shared_labels")))), _categorical(design, data))
    return replace(design, cautions=(*map(DataWarning, said), *design.cautions))


def _categorical(design: Design, frame: Any) -> list[Any]:
    """The fixed part's columns that the table declares to be factors."""
    source = design.coding.binding.source
    names = [
        source[name]
        for part in design.formula.predictors
        for name in part.expression.columns()
        if name in source
    ]
    return [name for name in names if isinstance(frame[name].dtype, pd.CategoricalDtype)]


def frame_for(
    formulas: Sequence[Formula],
    data: Any,
    read: Mapping[str, Any] | None,
    summaries: Sequence[object],
    further_labels: Sequence[str] = (),
) -> pd.DataFrame:
    """The data as one table for all these formulas. Reading a file needs to know each column's role."""
    return as_frame(data, read, **_roles(formulas, summaries, further_labels))


def _roles(
    formulas: Sequence[Formula], summaries: Sequence[object], further_labels: Sequence[str] = ()
) -> dict[str, Any]:
    extra = [name for name in summaries if isinstance(name, str)]
    columns = list(dict.fromkeys(name for formula in formulas for name in formula.columns))
    numbers = list(dict.fromkeys(name for formula in formulas for name in formula.number_columns))
    others = {name for formula in formulas for name in formula.columns if name not in formula.label_columns}
    labels = dict.fromkeys(name for each in formulas for name in each.label_columns if name not in others)
    measured = (trait for formula in formulas if formula.family is None for trait in formula.traits)
    return {
        "labels": [*labels, *further_labels],
        "numbers": [*numbers, *extra],
        "columns": [*columns, *extra, *further_labels],
        "groupings": [name for formula in formulas for name in formula.grouping_columns],
        "fixed": [name for each in formulas for part in each.variables for name in part.expression.columns()],
        "if_present": sorted({name for formula in formulas for name in formula.constants}),
        "responses": [name for trait in measured for name in trait.expression.columns()],
    }
