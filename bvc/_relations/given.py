"""Whatever the user passes in `related`, as a pedigree or a matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bvc._relations import files
from bvc._relations.ancestry import Ancestry
from bvc._relations.labels import is_fraction
from bvc._relations.matrices import KnownMatrix, known_matrix
from bvc._relations.number_files import labelled_numbers, open_maybe_wide
from bvc._relations.pedigree import Pedigree, read_pedigree
from bvc._relations.triplets import square_of, triplets_in
from bvc._support.errors import BvcWarning, DataError, DataWarning
from bvc._tables.frames import as_frame, is_file, origin_of, reading_cautions, with_origin
from bvc._tables.grid import is_number
from bvc._tables.reader import Opened

_WIDEST_PEDIGREE = 10  # without the usual names


@dataclass(frozen=True, eq=False)
class Relation:
    """A pedigree or a matrix, and the cautions about it."""

    known: Ancestry | KnownMatrix
    cautions: tuple[BvcWarning, ...]


def read_relations(related: Mapping[str, Any], read: Mapping[str, Any] | None = None) -> dict[str, Relation]:
    """One for each name. What is given twice, as for a maternal term, is read once."""
    relations: dict[object, Relation] = {}
    keys = {name: source if isinstance(source, str) else id(source) for name, source in related.items()}
    for name, source in related.items():
        try:
            relations[keys[name]] = relations.get(keys[name]) or _relation(source, read)
        except DataError as error:
            raise DataError(f"In related, for {name}: {error}") from None
    return {name: relations[key] for name, key in keys.items()}


def _relation(source: Any, read: Mapping[str, Any] | None) -> Relation:
    if isinstance(source, Relation):
        return source
    if isinstance(source, Pedigree):
        return Relation(source._ancestry, source.warnings)
    if is_file(source):
        return _in_file(source, files.checked_options(read))
    if hasattr(source, "shape") and not hasattr(source, "columns") and not hasattr(source, "to_pandas"):
        raise DataError(
            "An array has no labels, and levels are never matched by position. Give "
            "pandas.DataFrame(matrix, index=labels, columns=labels)."
        )
    table = as_frame(source, None)
    if (triplets := triplets_in(table)) is not None:
        return _matrix(with_origin(square_of(triplets), origin_of(table), []), is_listed=True)
    head = [
        list(map(str, table.columns)),
        *table.iloc[:20, : 2 * _WIDEST_PEDIGREE].map(str).to_numpy().tolist(),
    ]
    return Relation(*read_pedigree(table, {})) if _is_pedigree(head, len(table)) else _matrix(table)


def _in_file(source: Any, options: dict[str, Any]) -> Relation:
    opened = open_maybe_wide(source, options)
    if not isinstance(opened, Opened):
        return _matrix(opened)
    if (triplets := triplets_in(opened)) is not None:
        origin = files.origin_in(opened, (), opened.grid.cells.index, ())
        return _matrix(with_origin(square_of(triplets), origin, opened.cautions), is_listed=True)
    if "columns" in options or _is_pedigree(files.head_of(opened), len(opened.grid.cells)):
        return Relation(*read_pedigree(opened, options))
    return _matrix(labelled_numbers(opened))


def _is_pedigree(head: list[list[str]], rows: int) -> bool:
    """By its names; or else it is narrow and not square, and has no fractions where the parents would be."""
    width = max(map(len, head))
    is_square = abs(rows - width) <= 1
    if width > 3 and is_square and all(is_number(cell) for cell in head[-1][1:] if cell not in ("", "nan")):
        return False
    if files.names_parents(head):
        return not is_square or not any(is_fraction(cell) for row in head[1:] for cell in row[1:3])
    has_fractions = any(is_fraction(cell) for row in head for cell in row[1:3])
    return width <= _WIDEST_PEDIGREE and not has_fractions and not is_square


def _matrix(table: pd.DataFrame, is_listed: bool = False) -> Relation:
    cautions = list(map(str, reading_cautions(table)))
    known = known_matrix(table, origin_of(table), is_listed, cautions)
    return Relation(known, tuple(map(DataWarning, cautions)))
