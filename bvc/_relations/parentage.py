"""A pedigree's individuals and parents under one naming, where it has two or counts within families."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bvc._relations.ancestry import OtherNaming
from bvc._relations.labels import LabelTexts, has_fractions, within_families
from bvc._relations.pedigree_columns import NAME_COLUMNS, WIDEST, PedigreeColumns, is_renumbered
from bvc._relations.unknown_parents import is_unknown
from bvc._support.arrays import Array
from bvc._support.errors import DataError, listing
from bvc._tables.missing import SPREADSHEET_ERRORS

_RECORD_COUNTS, _ORIGINAL_IDS = 6, 9  # among the ten columns of renumf90


@dataclass(frozen=True, eq=False)
class Parentage:
    """By the table's row.

    Attributes
    ----------
    parents : as their own rows spell them, or "" if unknown, (rows, 2)
    words : how the table was read
    other : the same individuals, as the records may name them instead
    """

    ids: LabelTexts
    parents: Array
    words: str
    other: OtherNaming | None = None


def parentage_of(table: pd.DataFrame, columns: PedigreeColumns, missing: set[str]) -> Parentage:
    """`missing` are further spellings of an unknown parent."""
    ids, *named = (LabelTexts.of(table.iloc[:, place]) for place in columns.places)
    if columns.places[1:] == [1, 2] and is_renumbered(table):
        return _renumbered(table, columns, ids, named)
    parents = np.full((len(table), 2), "", dtype=object)
    for side, column in enumerate(named):
        parents[:, side] = _as_their_rows_spell(ids, column, missing)
    parentage = Parentage(ids, parents, columns.words)
    if columns.family is not None:
        parentage = _by_family(parentage, LabelTexts.of(table.iloc[:, columns.family]).texts)
        if parentage.ids is not ids:
            return parentage
    return _through_another_column(parentage, table, columns)


def _rows_of(ids: LabelTexts, texts: Array, were_numbers: bool = False) -> Array:
    """The first row that has each text as its ID, or -1."""
    firsts = np.flatnonzero(~ids.index.duplicated() & (ids.texts != ""))
    places = LabelTexts(ids.texts[firsts], ids.were_numbers).find(LabelTexts(texts, were_numbers))
    return np.append(firsts, -1)[places]


def _as_their_rows_spell(ids: LabelTexts, column: LabelTexts, missing: set[str]) -> Array:
    codes, distinct = pd.factorize(column.texts)
    if errors := set(distinct).intersection(SPREADSHEET_ERRORS):
        raise DataError(f"A parent in the pedigree is the spreadsheet error {min(errors)}. Correct it.")
    spelled = [
        "" if text in missing or (row < 0 and is_unknown(text)) else ids.texts[row] if row >= 0 else text
        for text, row in zip(distinct, _rows_of(ids, distinct, column.were_numbers), strict=True)
    ]
    return np.array(spelled, dtype=object)[codes]


def _renumbered(
    table: pd.DataFrame, columns: PedigreeColumns, ids: LabelTexts, named: list[LabelTexts]
) -> Parentage:
    """The parents are numbers of the first column, and any other number is a group of unknown parents."""
    numbers, texts = LabelTexts.of(table.iloc[:, 0]), np.append(ids.texts, "")
    parents = np.column_stack([texts[_rows_of(numbers, column.texts)] for column in named])
    other = None
    if table.shape[1] > _ORIGINAL_IDS and not columns.are_given:
        has_records = LabelTexts.of(table.iloc[:, _RECORD_COUNTS]).texts != "0"
        originals = LabelTexts.of(table.iloc[:, _ORIGINAL_IDS])
        other = OtherNaming(str(table.columns[_ORIGINAL_IDS]), originals, has_records)
    return Parentage(ids, parents, f"{columns.words}, numbered as for BLUPF90", other)


def _by_family(parentage: Parentage, families: Array) -> Parentage:
    """PLINK counts IDs within families. Where they are unique, a parent may well be in another family."""
    ids, parents = parentage.ids, parentage.parents
    rows = pd.DataFrame({"family": families, "id": ids.texts, "sire": parents[:, 0], "dam": parents[:, 1]})
    rows = rows[rows["id"] != ""].drop_duplicates()
    repeats = rows.drop_duplicates(["family", "id"]).duplicated("id", keep=False)
    couples = rows[(rows["sire"] != "") & (rows["dam"] != "")].drop_duplicates(["family", "sire", "dam"])
    couple_counts = couples.value_counts(["sire", "dam"])
    # A sire may be listed with each of his families, but one couple does not found most of them.
    have_one_couple = 1 < couple_counts.max() > rows["family"].nunique() / 2 and len(rows) > len(couples)
    have_other_parents = rows.drop_duplicates(["id", "sire", "dam"])["id"].duplicated().any()
    qualified = LabelTexts(within_families(families, ids.texts), False)
    if have_one_couple or (repeats.any() and (have_other_parents or repeats.mean() > 0.5)):
        words = f"{parentage.words}; the IDs repeat across families, so each is labelled family:ID"
        return Parentage(qualified, within_families(families[:, None], parents), words)
    return parentage if repeats.any() else replace(parentage, other=OtherNaming("family:ID", qualified))


def _through_another_column(parentage: Parentage, table: pd.DataFrame, columns: PedigreeColumns) -> Parentage:
    """A herd book may number its animals, and give their parents by the names in another column."""
    spare = [at for at in range(min(table.shape[1], WIDEST)) if at not in (*columns.places, columns.family)]
    distinct = pd.unique(parentage.parents[parentage.parents != ""]) if spare else np.empty(0, dtype=object)
    is_linked = _rows_of(parentage.ids, distinct) >= 0
    for column in () if is_linked.all() else (table.iloc[:, place] for place in spare):
        if has_fractions(column) or not _tells_individuals_apart(column):
            continue
        labels = LabelTexts.of(column)
        is_matched = _rows_of(labels, distinct) >= 0
        if not (is_matched & ~is_linked).any():
            continue
        rows = _rows_of(labels, parentage.parents.ravel()).reshape(-1, 2)
        if not all(text.isdecimal() for text in distinct[is_matched]):
            if (is_matched & is_linked).sum() > is_matched.sum() / 2:  # the same IDs again, as of mates
                continue
        elif not _is_beyond_chance(column, is_matched) or _has_loop(rows):
            continue
        elif is_linked.mean() > 0.1:
            if columns.are_given or not is_matched.all() or _counts_rows(column):
                continue
            raise DataError(
                f"The parents could be those of {table.columns[columns.places[0]]}, but more of them are in "
                f"{column.name}. Name the column that they refer to as the individual, with {NAME_COLUMNS}."
            )
        _refuse_namesakes(parentage.ids, labels, distinct, column.name)
        parents = np.where(rows >= 0, parentage.ids.texts[rows], parentage.parents)
        other = None if columns.are_given else OtherNaming(str(column.name), labels)
        return Parentage(
            parentage.ids, parents, f"{parentage.words}; the parents are named as in {column.name}", other
        )
    return parentage


def _is_beyond_chance(column: pd.Series, is_matched: Array) -> bool:
    """A weight or a plot's number meets some parents' IDs, the more the closer its values lie."""
    numbers = pd.to_numeric(column, errors="coerce")
    density = numbers.nunique() / (numbers.quantile(0.9) - numbers.quantile(0.1) + 1)
    return bool(is_matched.sum() >= 4 and is_matched.mean() > min(0.9, max(10 * density, 0.25)))


def _tells_individuals_apart(column: pd.Series) -> bool:
    """Some may have no name, and a few may share one."""
    filled = column[column.notna() & (column.astype(str) != "")]
    return filled.nunique() > 0.8 * len(filled)


def _counts_rows(column: pd.Series) -> bool:
    return bool((pd.to_numeric(column, errors="coerce").diff().iloc[1:] == 1).all())


def _has_loop(parent_rows: Array) -> bool:
    young, size = np.nonzero(parent_rows >= 0)[0], len(parent_rows)
    links = sparse.csr_array(
        (np.ones(len(young)), (young, parent_rows[parent_rows >= 0])), shape=(size, size)
    )
    return bool(links.diagonal().any() or connected_components(links, connection="strong")[0] < size)


def _refuse_namesakes(ids: LabelTexts, names: LabelTexts, parents: Array, column: object) -> None:
    bearers = pd.DataFrame({"id": ids.texts, "name": names.texts}).drop_duplicates()["name"]
    if len(shared := bearers[bearers.duplicated() & bearers.isin(parents)].unique()):
        raise DataError(
            f"The pedigree gives its parents by {column}, and more than one individual is called "
            f"{listing(shared, 6)}. Give those parents by their IDs."
        )
