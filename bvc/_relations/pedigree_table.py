"""From a table of individuals and their parents to an `Ancestry`."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from bvc._relations.ancestry import Ancestry, generations_of
from bvc._relations.labels import LabelTexts
from bvc._support.arrays import Array
from bvc._support.errors import DataError, listing
from bvc._tables import match_column
from bvc._tables.missing import SPREADSHEET_ERRORS, USUAL_MISSING
from bvc._tables.names import name_key
from bvc._tables.origin import Origin

MAX_INDIVIDUALS = 2_000_000

# Each role's names, the likeliest first. "id" or "number" may stand before or after one.
_USUAL_NAMES = {
    "individual": "animal individual indiv ind iid id progeny offspring child calf label self genotype geno "
    "line entry variety clone tree name tier",
    "sire": "sire father dad pat paternal fatherline male maleparent parent1 par1 p1 pollen vater",
    "dam": "dam mother mum mom mat maternal motherline female femaleparent parent2 par2 p2 seed mutter",
}
_GRANDSIRE = ("mgs", "mgsire", "maternalgrandsire", "grandsire", "damsire")
_NEVER_IDS = re.compile(r"NA|0*|\*")
_ROUNDED_BY_A_SPREADSHEET = re.compile(r"\d[.,]\d+E\+\d\d")
_UNKNOWN_WORDS = USUAL_MISSING | {"unknown", "Unknown", "UNKNOWN", "unk", "Unk", "UNK"}


def _bare(name: object) -> str:
    letters = re.sub(r"[\W_]", "", name_key(name))
    return re.sub(r"^id(?=.)|(?<=.)(id|no|nr|number|code|tag)$", "", letters) if letters != "iid" else letters


def named_columns(names: Iterable[Hashable]) -> dict[str, Hashable]:
    """The columns that have a usual name, by role."""
    by_name = {_bare(name): name for name in reversed(list(names))}
    found = {
        role: next((by_name[name] for name in usual.split() if name in by_name), None)
        for role, usual in _USUAL_NAMES.items()
    }
    return {role: name for role, name in found.items() if name is not None}


def is_unknown(text: str) -> bool:
    """Whether a cell says that a parent is unknown. Programs number unknown parents' groups from -1 down."""
    return (
        bool(_NEVER_IDS.fullmatch(text)) or text in _UNKNOWN_WORDS or re.fullmatch(r"-\d+", text) is not None
    )


def choose_columns(
    names: Sequence[Hashable], given: Sequence[str] | None, cautions: list[str]
) -> tuple[list[Hashable], str]:
    """The columns of the individual, the sire and any dam; and how they were found, in words."""
    if given is not None:
        if isinstance(given, str) or len(given) not in (2, 3):
            raise DataError(
                f"columns takes the names of the individual, the sire and the dam, not {given!r}."
            )
        chosen = dict(zip(_USUAL_NAMES, (match_column(name, names) for name in given), strict=False))
        if len(set(chosen.values())) < len(chosen):
            raise DataError(f"columns names one column twice: {listing(given)}.")
        return list(chosen.values()), _in_words(chosen, [])
    if len(names) < 2:
        raise DataError(
            "A pedigree needs columns for the individual, its sire and its dam, and this table has only "
            f"{listing(names) or 'none'}."
        )
    named = named_columns(names)
    others = [name for name in names if name not in named.values()]
    guessed = dict(zip((role for role in _USUAL_NAMES if role not in named), others, strict=False))
    chosen = {role: (named | guessed)[role] for role in _USUAL_NAMES if role in named or role in guessed}
    if "individual" not in chosen:
        raise DataError(
            f"The pedigree has only the parents' columns, {listing(names)}. Add the individuals'."
        )
    if grandsires := [name for name in guessed.values() if _bare(name) in _GRANDSIRE]:
        raise DataError(
            f"The pedigree's column {grandsires[0]} holds maternal grandsires, which are not dams. Give each "
            "dam an ID, and a row with that grandsire as her sire."
        )
    words = _in_words(chosen, list(guessed))
    is_one_parent_named = len(named.keys() - {"individual"}) == 1 and guessed.keys() - {"individual"}
    follows_a_parent = "individual" in guessed and chosen["individual"] != names[0]
    if is_one_parent_named or follows_a_parent or (guessed and len(others) > len(guessed)):
        cautions.append(
            f"The pedigree was read with {words}. If that is wrong, call the columns id, sire and dam, or "
            "give their names as columns= in bvc.Pedigree."
        )
    return [match_column(str(name), names) for name in chosen.values()], words


def _in_words(chosen: dict[str, Hashable], guessed: list[str]) -> str:
    parts = [f"{name} as the {role}" for role, name in chosen.items()]
    how = (
        ""
        if not guessed
        else " (by position)"
        if guessed == list(chosen)
        else f" ({listing(guessed)} by position)"
    )
    return f"{', '.join(parts[:-1])} and {parts[-1]}{how}"


def ancestry_of(
    table: pd.DataFrame, words: str, origin: Origin | None, missing: Iterable[str], cautions: list[str]
) -> Ancestry:
    """`table` has just the chosen columns. `missing` are further spellings of an unknown parent."""
    if len(table) > MAX_INDIVIDUALS:
        raise DataError(
            f"The pedigree has {len(table):,} rows; the limit is {MAX_INDIVIDUALS:,}. Keep the individuals "
            "with records and their ancestors."
        )
    ids, *named = (LabelTexts.of(table.iloc[:, place]) for place in range(table.shape[1]))
    is_used = np.any([each.texts != "" for each in (ids, *named)], axis=0)
    if not is_used.any():
        raise DataError("The pedigree is empty.")
    _refuse_ids(ids.texts[is_used], table.index[is_used])
    individual, distinct = pd.factorize(ids.texts[is_used])
    own = LabelTexts(distinct, ids.were_numbers)

    texts = np.full((len(individual), 2), "", dtype=object)
    for place, column in enumerate(named):
        texts[:, place] = _parents(own, column, set(missing))[is_used]
    without_rows = np.array([each for each in pd.unique(texts.ravel()) if each], dtype=object)
    without_rows = without_rows[own.index.get_indexer(without_rows) < 0]
    labels = LabelTexts(np.concatenate([without_rows, distinct]), ids.were_numbers)
    if rounded := next(filter(_ROUNDED_BY_A_SPREADSHEET.fullmatch, labels.texts), None):
        raise DataError(
            f"The pedigree has the ID {rounded}, as a spreadsheet writes a long number when it drops digits. "
            "Format the columns of IDs as text, and save the file again."
        )
    by_row = labels.index.get_indexer(texts.ravel()).reshape(-1, 2) % (len(labels) + 1)
    parents, individual = np.full((len(labels), 2), len(labels)), individual + len(without_rows)
    parents[individual] = by_row
    _refuse_other_parents(labels, individual, by_row, parents)

    generations = generations_of(labels, parents)
    if pairs := own.lookalikes(without_rows):
        cautions.append(
            "In the pedigree, a parent without a row of its own looks like another individual: "
            f"{listing((f'{parent!r} and {other!r}' for parent, other in pairs), 4)}. They were taken as "
            "different. If they are one, spell them alike."
        )
    if len(both := np.intersect1d(*parents.T)[: -1 if (parents == len(labels)).any(axis=0).all() else None]):
        cautions.append(
            f"In the pedigree, {listing(labels.texts[both], 6)} {'is' if len(both) == 1 else 'are'} both a "
            "sire and a dam. That is right for plants and for selfing; in animals, check those IDs."
        )
    if len(without_rows):
        words += f"; {len(without_rows):,} parent(s) without a row were added as founders"
    return Ancestry(labels, parents, generations, words, origin)


def _refuse_ids(texts: Array, rows: pd.Index) -> None:
    for row, text in zip(rows, texts, strict=True):
        if _NEVER_IDS.fullmatch(text):
            raise DataError(
                f"Row {row} of the pedigree has {repr(text) if text else 'nothing'} as its individual, and "
                "that stands for an unknown parent. Give the individual another ID, or remove the row."
            )


def _parents(own: LabelTexts, column: LabelTexts, missing: set[str]) -> Array:
    """Each parent as its own row spells it, or "" if it is unknown."""
    codes, distinct = pd.factorize(column.texts)
    places = own.find(LabelTexts(distinct, column.were_numbers))
    if errors := set(distinct).intersection(SPREADSHEET_ERRORS):
        raise DataError(f"A parent in the pedigree is the spreadsheet error {min(errors)}. Correct it.")
    spelled = [
        ""
        if text in missing or (place < 0 and is_unknown(text))
        else own.texts[place]
        if place >= 0
        else text
        for text, place in zip(distinct, places, strict=True)
    ]
    return np.array(spelled, dtype=object)[codes]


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
