"""From a table of individuals and their parents to an `Ancestry`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from bvc._relations.ancestry import Ancestry, OtherNaming, generations_of
from bvc._relations.labels import LabelTexts
from bvc._relations.parentage import parentage_of
from bvc._relations.pedigree_columns import PedigreeColumns
from bvc._relations.unknown_parents import NEVER_IDS, group_codes
from bvc._support.arrays import Array
from bvc._support.errors import DataError, listing
from bvc._tables.origin import Origin

MAX_INDIVIDUALS = 2_000_000

_ROUNDED_BY_A_SPREADSHEET = re.compile(r"\d[.,]\d+E\+\d\d")


def ancestry_of(
    table: pd.DataFrame,
    columns: PedigreeColumns,
    origin: Origin | None,
    missing: Iterable[str],
    cautions: list[str],
) -> Ancestry:
    """`missing` are further spellings of an unknown parent."""
    if len(table) > MAX_INDIVIDUALS:
        raise DataError(
            f"The pedigree has {len(table):,} rows; the limit is {MAX_INDIVIDUALS:,}. Keep the individuals "
            "with records and their ancestors."
        )
    parentage = parentage_of(table, columns, set(LabelTexts.of(list(missing)).texts))
    is_used = (parentage.ids.texts != "") | (parentage.parents != "").any(axis=1)
    if not is_used.any():
        raise DataError("The pedigree is empty.")
    _refuse_ids(parentage.ids.texts[is_used], table.index[is_used])
    individual, distinct = pd.factorize(parentage.ids.texts[is_used])
    with_rows = LabelTexts(distinct, parentage.ids.were_numbers)
    texts = parentage.parents[is_used]
    words = parentage.words

    if codes := group_codes(distinct, texts):
        texts[np.isin(texts, codes)] = ""
        words += f"; {listing(codes, 6)} as code(s) for unknown parents"
        cautions.append(
            f"In the pedigree, {listing(codes, 6)} stood for unknown parents. Groups of those get no "
            "effects. If such a parent is an individual, give it another ID."
        )
    without_rows = np.array([each for each in pd.unique(texts.ravel()) if each], dtype=object)
    without_rows = without_rows[with_rows.index.get_indexer(without_rows) < 0]
    labels = LabelTexts(np.concatenate([without_rows, distinct]), with_rows.were_numbers)
    _refuse_misspellings(labels, with_rows, without_rows)
    by_row = labels.index.get_indexer(texts.ravel()).reshape(-1, 2) % (len(labels) + 1)
    parents, individual = np.full((len(labels), 2), len(labels)), individual + len(without_rows)
    parents[individual] = by_row
    _refuse_other_parents(labels, individual, by_row, parents)

    generations = generations_of(labels, parents)
    if len(both := np.intersect1d(*parents.T)[: -1 if (parents == len(labels)).any(axis=0).all() else None]):
        cautions.append(
            f"In the pedigree, {listing(labels.texts[both], 6)} {'is' if len(both) == 1 else 'are'} both a "
            "sire and a dam. That is right for plants and for selfing; in animals, check those IDs."
        )
    if len(without_rows):
        words += f"; {len(without_rows):,} parent(s) without a row were added as founders"
    other = parentage.other and _by_individual(parentage.other, np.flatnonzero(is_used), individual, labels)
    return Ancestry(labels, parents, generations, words, origin, other)


def _by_individual(other: OtherNaming, rows: Array, places: Array, labels: LabelTexts) -> OtherNaming | None:
    """From the table's rows to the individuals. One without a second name keeps its first."""
    texts, is_named = labels.texts.copy(), other.labels.texts[rows] != ""
    texts[places[is_named]] = other.labels.texts[rows[is_named]]
    renamed = replace(other, labels=LabelTexts(texts, other.labels.were_numbers))
    return renamed if renamed.labels.index.is_unique else None


def _refuse_ids(texts: Array, rows: pd.Index) -> None:
    for row, text in zip(rows, texts, strict=True):
        if NEVER_IDS.fullmatch(text):
            raise DataError(
                f"Row {row} of the pedigree has {repr(text) if text else 'nothing'} as its individual, and "
                "that stands for an unknown parent. Give the individual another ID, or remove the row."
            )


def _refuse_misspellings(labels: LabelTexts, with_rows: LabelTexts, without_rows: Array) -> None:
    if rounded := next(filter(_ROUNDED_BY_A_SPREADSHEET.fullmatch, labels.texts), None):
        raise DataError(
            f"The pedigree has the ID {rounded}, as a spreadsheet writes a long number when it drops digits. "
            "Format the columns of IDs as text, and save the file again."
        )
    if pairs := with_rows.lookalikes(without_rows):
        raise DataError(
            "In the pedigree, a parent without a row of its own looks like another individual: "
            f"{listing((f'{parent!r} and {other!r}' for parent, other in pairs), 4)}. If they are one, spell "
            "them alike. If not, give the parent a row."
        )


def _refuse_other_parents(labels: LabelTexts, individual: Array, by_row: Array, parents: Array) -> None:
    differs = (np.sort(by_row, axis=1) != np.sort(parents[individual], axis=1)).any(axis=1)
    if differs.any():
        texts, row = np.append(labels.texts, "unknown"), int(differs.argmax())
        first, second = (" and ".join(texts[pair]) for pair in (by_row[row], parents[individual[row]]))
        others = np.setdiff1d(individual[differs], individual[row])
        more = f" So it is with {listing(texts[others], 6)}." if len(others) else ""
        raise DataError(
            f"The pedigree gives {texts[individual[row]]} two different sets of parents: {first}, and "
            f"{second}.{more} Keep one row for each individual."
        )
