"""Tell the codes for unknown parents, and for groups of them, from parents that only lack a row."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bvc._support.arrays import Array
from bvc._support.errors import DataError, listing
from bvc._tables.missing import USUAL_MISSING

NEVER_IDS = re.compile(r"NA|0*|\*")
_UNKNOWN_WORDS = USUAL_MISSING | {"unknown", "Unknown", "UNKNOWN", "unk", "Unk", "UNK"}
_NINES = re.compile(r"9{2,}")
_GROUP_NAME = re.compile(r"(?i)(upg|group|grp|gg|phantom|metafounder|unknown|unk)([\W_\d].*|sire|dam)?")
# A couple without rows is suspect if its family is this many times that of any other, and has this many.
_TIMES_LARGER, _LARGE_FAMILY = 3, 8


def is_unknown(text: str) -> bool:
    """Whether a cell says that a parent is unknown. Programs number unknown parents' groups from -1 down."""
    return bool(NEVER_IDS.fullmatch(text) or text in _UNKNOWN_WORDS or re.fullmatch(r"-\d+", text))


def group_codes(ids: Array, parents: Array) -> list[str]:
    """The parents, (rows, 2) with "" if unknown, that stand for no individual. Refuses if that is in doubt.

    Taken for a real couple, two such codes would make full sibs of all the founders.
    """
    has_row = pd.Index(parents.ravel()).isin(ids).reshape(-1, 2)
    is_rowless = ~has_row & (parents != "")
    rowless = pd.unique(parents[is_rowless]).tolist()
    codes = [text for text in rowless if _GROUP_NAME.fullmatch(text)] + _nines(ids, parents, rowless)
    if set(rowless) <= set(codes) or not has_row.any():  # in one generation, no parent needs a row
        return codes
    couples = pd.DataFrame(parents)
    of_rowless = couples[is_rowless.all(axis=1) & ~couples.isin(codes).all(axis=1)].value_counts()
    of_others = couples[has_row.any(axis=1) & (parents != "").all(axis=1)].value_counts()
    others = [text for text in rowless if text not in codes]
    are_sexes_apart = not set(parents[has_row[:, 0], 0]) & set(parents[has_row[:, 1], 1])
    in_both = set(parents[is_rowless[:, 0], 0]) & set(parents[is_rowless[:, 1], 1]) if are_sexes_apart else ()
    if _follow_the_last(ids, others):
        if set(in_both) - set(codes) or of_rowless.mean() >= _TIMES_LARGER * of_others.mean():
            return list(dict.fromkeys([*codes, *rowless]))
        suspects = others if _outdo_the_rest(parents, has_row, is_rowless) else []
    else:
        is_large = (of_rowless >= _LARGE_FAMILY) & (of_rowless > _TIMES_LARGER * of_others.max())
        suspects = [text for couple in of_rowless.index[is_large] for text in couple]
        suspects += [sire for (sire, dam), size in of_rowless.items() if sire == dam in in_both and size > 2]
    if suspects := [text for text in dict.fromkeys(suspects) if text not in codes]:
        raise DataError(
            f"In the pedigree, {listing(suspects, 6)} have no rows and many offspring, as codes for unknown "
            "parents do. If they are such codes, write 0 for them, or list them in bvc.Pedigree with "
            f'read={{"missing": [...]}} (--related-read missing={",".join(suspects[:6])}). If they are '
            "individuals, give each a row."
        )
    return codes


def _nines(ids: Array, parents: Array, rowless: list[str]) -> list[str]:
    """9999 may be an individual where the numbering runs through it, or where it has a row."""
    nines = [text for text in pd.unique(parents.ravel()) if _NINES.fullmatch(text)]
    if not nines:
        return []
    numbers = pd.to_numeric(pd.Series([*ids, *rowless]), errors="coerce").to_numpy(dtype=float)
    in_both = set(parents[:, 0]) & set(parents[:, 1]) - {""}
    codes = []
    for text in nines:
        is_isolated = not ((numbers != float(text)) & (np.abs(numbers - float(text)) <= 10)).any()
        is_of_both_sexes = text in in_both and in_both <= set(nines)
        is_the_only_gap = set(rowless) <= set(nines) and (parents == text).sum() >= _LARGE_FAMILY
        if is_of_both_sexes or (text in rowless and (is_isolated or is_the_only_gap)):
            codes.append(text)
    return codes


def _follow_the_last(ids: Array, rowless: list[str]) -> bool:
    """BLUPF90 numbers the individuals from 1, and the groups on from there. Some may go unused."""
    if not all(text.isdecimal() and 0 < int(text) - len(ids) <= 2 * len(rowless) + 5 for text in rowless):
        return False
    return set(ids) == set(map(str, range(1, len(ids) + 1)))


def _outdo_the_rest(parents: Array, has_row: Array, is_rowless: Array) -> bool:
    """Whether the sires or the dams without rows have clearly more offspring each than those with rows."""
    for column, with_row, without in zip(parents.T, has_row.T, is_rowless.T, strict=True):
        usual, own = (pd.Series(column[chosen]).value_counts().mean() for chosen in (with_row, without))
        if own > 2 * usual:
            return True
    return False
