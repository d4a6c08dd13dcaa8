"""Which columns of a table hold a pedigree's individuals, their parents and their families."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bvc._relations.labels import LabelTexts, has_fractions
from bvc._relations.unknown_parents import is_unknown
from bvc._support.arrays import Array
from bvc._support.errors import DataError, listing
from bvc._tables import match_column
from bvc._tables.names import name_key

# Each role's names, the likeliest first. "id", "number" or "name" may stand before or after one.
_USUAL_NAMES = {
    "individual": "animal individual indiv ind iid id progeny offspring child calf label self genotype geno "
    "line entry variety clone tree name tier",
    "sire": "sire father dad pat paternal fatherline male maleparent parent1 par1 p1 pollen vater padre",
    "dam": "dam mother mum mom mat maternal motherline female femaleparent parent2 par2 p2 seed mutter madre",
}
_GRANDSIRE = ("mgs", "mgsire", "maternalgrandsire", "grandsire", "damsire")
_FAMILY = ("f", "fam", "family", "ped", "pedigree", "kindred")  # without the "id"
_PLINK_SEXES = {"0", "1", "2"}
WIDEST = 60  # columns that are looked at
NAME_COLUMNS = 'columns= in bvc.Pedigree (--related-read columns="ID,SIRE,DAM")'


@dataclass(frozen=True)
class PedigreeColumns:
    """Places among a table's columns.

    Attributes
    ----------
    places : those of the individual, the sire and any dam
    family : that of the families, within which the IDs may be counted
    words : how they were found
    """

    places: list[int]
    family: int | None
    words: str
    are_given: bool = False


def _bare(name: object) -> str:
    letters = re.sub(r"[\W_]", "", name_key(name))
    return re.sub(r"^id(?=.)|(?<=.)(id|no|nr|number|code|tag)$", "", letters) if letters != "iid" else letters


def named_columns(names: Iterable[Hashable]) -> dict[str, Hashable]:
    """The columns that have a usual name, by role."""
    by_name = {_bare(name): name for name in reversed(list(names))}
    by_name = {bare.removesuffix("name"): name for bare, name in by_name.items()} | by_name
    by_role = {
        role: next((by_name[name] for name in usual.split() if name in by_name), None)
        for role, usual in _USUAL_NAMES.items()
    }
    return {role: name for role, name in by_role.items() if name is not None}


def has_no_names(names: Iterable[Hashable]) -> bool:
    """Whether they only count the columns, as bvc, pandas, R and Polars do for a file with no header."""
    return all(re.fullmatch(r"(column_|V|X)?\d+", str(name)) for name in names)


def choose_columns(table: pd.DataFrame, given: Sequence[str] | None) -> PedigreeColumns:
    """Those that are given; or else by their names, their content and their order."""
    names = table.columns.tolist()
    if given is not None:
        return _given_columns(names, given)
    if len(names) < 2:
        raise DataError(
            "A pedigree needs columns for the individual, its sire and its dam, and this table has only "
            f"{listing(names) or 'none'}."
        )
    if has_no_names(names) and _is_plinks(table):
        return PedigreeColumns([1, 2, 3], 0, "the family, individual, sire and dam in PLINK's order")
    named = named_columns(names)
    # After the individual, FID is the father.
    leading = names[: names.index(named["individual"])] if "individual" in named else []
    family = next((name for name in names if _bare(name) in _FAMILY[name not in leading :]), None)
    others = [name for name in names if name not in named.values() and name != family]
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
    places = {role: names.index(match_column(str(name), names)) for role, name in chosen.items()}
    spare = [names.index(name) for name in others[len(guessed) : WIDEST]]
    if guessed and _is_in_doubt(table, places, set(guessed), spare):
        raise DataError(
            f"The pedigree's columns are in doubt: nothing confirms {words}. Call them id, sire and dam, or "
            f"name them with {NAME_COLUMNS}."
        )
    return PedigreeColumns(list(places.values()), None if family is None else names.index(family), words)


def _given_columns(names: list[Hashable], given: Sequence[str]) -> PedigreeColumns:
    if isinstance(given, str) or len(given) not in (2, 3):
        raise DataError(f"columns takes the names of the individual, the sire and the dam, not {given!r}.")
    chosen = dict(zip(_USUAL_NAMES, (match_column(name, names) for name in given), strict=False))
    if len(set(chosen.values())) < len(chosen):
        raise DataError(f"columns names one column twice: {listing(given)}.")
    return PedigreeColumns(list(map(names.index, chosen.values())), None, _in_words(chosen, []), True)


def _in_words(chosen: dict[str, Hashable], guessed: list[str]) -> str:
    parts = [f"{name} as the {role}" for role, name in chosen.items()]
    how = f" ({listing(guessed)} by position)" if guessed != list(chosen) else " (by position)"
    return f"{', '.join(parts[:-1])} and {parts[-1]}{how if guessed else ''}"


def _texts(table: pd.DataFrame, place: int) -> Array:
    return LabelTexts.of(table.iloc[:, place]).texts


def _is_plinks(table: pd.DataFrame) -> bool:
    """A .fam file has the family, individual, sire, dam, sex and a trait. A .ped file adds alleles."""
    if table.shape[1] < 5 or not all(sex in _PLINK_SEXES or is_unknown(sex) for sex in set(_texts(table, 4))):
        return False
    rows = pd.DataFrame({place: _texts(table, place) for place in range(4)}).drop_duplicates()
    if rows.duplicated([0, 1]).any() or any(is_unknown(text) for text in set(rows[1])):
        return False
    if rows[0].duplicated().any() or rows[0].equals(rows[1]):
        return True
    return table.shape[1] == 6 and not rows[1].duplicated().any()  # so no sire would have two offspring


def _is_in_doubt(table: pd.DataFrame, places: dict[str, int], guessed: set[str], spare: list[int]) -> bool:
    """Whether a column that was taken by its position could as well be something else."""
    individuals = LabelTexts.of(table.iloc[:, places["individual"]].drop_duplicates())
    parents = [place for role, place in places.items() if role != "individual"]
    unnamed = [places[role] for role in guessed - {"individual"}]
    if any(has_fractions(table.iloc[:, place]) for place in unnamed):
        return True
    if len(unnamed) == 1 < len(parents):  # beside a sire, the next column is often a sex or a year
        return not _holds_parents(table, unnamed[0], individuals)
    if not spare or all(_holds_parents(table, place, individuals) for place in parents):
        return False
    if not unnamed:
        return any(table.iloc[:, at].is_unique and not has_fractions(table.iloc[:, at]) for at in spare)
    if not has_no_names(table.columns):
        return True
    # Breeders' programs put the three first. Only a later column of parents speaks against that.
    return any(_holds_parents(table, place, individuals) for place in spare) and not is_renumbered(table)


def _holds_parents(table: pd.DataFrame, place: int, individuals: LabelTexts) -> bool:
    """Such a column has unknown parents, and individuals. A code such as a sex counts up from 0 or 1."""
    distinct = LabelTexts.of(table.iloc[:, place].drop_duplicates())
    is_known = np.array([not is_unknown(text) for text in distinct.texts])
    known = set(distinct.texts[is_known])
    if not known or known == set(map(str, range(1, len(known) + 1))):
        return False
    is_linked = individuals.find(distinct)[is_known] >= 0
    are_numbers = all(text.isdigit() for text in known)
    return bool(is_linked.any() if not are_numbers else is_linked.mean() > 0.5 and not is_known.all())


def is_renumbered(table: pd.DataFrame) -> bool:
    """Whether a further column counts the known parents, as in BLUPF90. A higher number is then a group.

    The fourth column is 3 less that count. renumf90 writes ten, with the count in the sixth, plus 10 for a
    genotyped animal; its fourth may be a code for inbreeding.
    """
    if table.shape[1] not in (4, 10) or not has_no_names(table.columns):
        return False
    numbers = table.iloc[:, :6].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not np.array_equal(np.sort(numbers[:, 0]), np.arange(1, len(table) + 1)):
        return False
    known = ((numbers[:, 1:3] > 0) & (numbers[:, 1:3] <= len(table))).sum(axis=1)
    if table.shape[1] == 10 and (numbers[:, 5] % 10 == known).mean() > 0.9:
        return True
    return bool(known.any() and (numbers[:, 3] == 3 - known).all())
