"""Tell the codes for unknown parents, and for groups of them, from parents that only lack a row."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bvc._support.arrays import Array
from bvc._support.errors import DataError, listing
from bvc._tables.missing import USUAL_MISSING

NEVER_IDS = re.compile(r"NA|0*|\*")
_UNKNOWN_WORDS = USUAL_MISSING | {"unknown", "Unknown", "UNKNOWN", "unk", "Unk", "UNK"}
_NINES = re.compile(r"9{2,}")
_GROUP_NAME = re.compile(r"(?i)(upg|group|grp|gg|phantom|metafounder|unknown|unk)([\W_\d].*|sire|dam)?")
_LIKE_A_GROUP = re.compile(r"(?i)(g|gr|pg|up|mf)[\W_]?\d+")  # or a genotype, or a male founder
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
    rowless = pd.unique(parents[~has_row & (parents != "")]).tolist()
    codes, suspects = _nines(ids, parents, rowless)
    codes += [text for text in rowless if _GROUP_NAME.fullmatch(text)]
    others = [text for text in rowless if text not in codes]
    if others and has_row.any():  # in one generation, no parent needs a row
        offspring = _OffspringCounts(parents, has_row, codes)
        if not _follow_the_last(ids, others):
            suspects += offspring.outsized_couples() + _set_apart(ids, others, offspring)
        elif offspring.are_those_of_groups():
            return codes + others
        elif max(offspring.excess(side, others) for side in (0, 1)) > 2:
            suspects += others
    if suspects := [text for text in dict.fromkeys(suspects) if text not in codes]:
        raise DataError(
            f"In the pedigree, {listing(suspects, 6)} have no rows, and look like codes for unknown parents. "
            "If they are individuals, give each a row. If they are codes, write 0 for them, or list them in "
            f'bvc.Pedigree with read={{"missing": [...]}} (--related-read missing={",".join(suspects)}).'
        )
    return codes


class _OffspringCounts:
    """The offspring of the parents without rows, beside those of the parents that have one."""

    def __init__(self, parents: Array, has_row: Array, codes: list[str]) -> None:
        is_known, couples = parents != "", pd.DataFrame(parents)
        is_rowless = is_known & ~has_row
        self.of_couples = couples[is_rowless.all(axis=1) & ~couples.isin(codes).all(axis=1)].value_counts()
        self.of_usual_couples = couples[has_row.any(axis=1) & is_known.all(axis=1)].value_counts()
        self.of_parents = [couples[side][is_rowless[:, side]].value_counts() for side in (0, 1)]
        self.of_usual_parents = [couples[side][has_row[:, side]].value_counts() for side in (0, 1)]
        are_sexes_apart = not set(self.of_usual_parents[0].index) & set(self.of_usual_parents[1].index)
        in_both = set(self.of_parents[0].index) & set(self.of_parents[1].index) - set(codes)
        self.of_both_sexes = in_both if are_sexes_apart else set()

    def excess(self, side: int, among: Collection[str]) -> float:
        """The mean number of these sires' (0) or dams' (1) offspring, over the usual one; or 0."""
        counts = self.of_parents[side]
        return float(
            np.nan_to_num(counts[counts.index.isin(among)].mean() / self.of_usual_parents[side].mean())
        )

    def are_those_of_groups(self) -> bool:
        """A popular sire is common, but such a dam or couple is not."""
        of_couples = self.of_couples.mean() / self.of_usual_couples.mean()
        of_dams = self.excess(1, self.of_parents[1].index)
        return bool(self.of_both_sexes or of_couples >= _TIMES_LARGER or of_dams >= _TIMES_LARGER)

    def outsized_couples(self) -> list[str]:
        """Also one that is selfed, where no parent with a row is of both sexes."""
        least = max(_LARGE_FAMILY, _TIMES_LARGER * self.of_usual_couples.max() + 1)
        return [
            text
            for (sire, dam), size in self.of_couples.items()
            if (size >= least and len(self.of_usual_couples))
            or (sire == dam in self.of_both_sexes and size > 2)
            for text in (sire, dam)
        ]


def _set_apart(ids: Array, rowless: list[str], offspring: _OffspringCounts) -> list[str]:
    """Those that are labelled unlike every individual, if they are named like groups or mated like them."""
    stems = {text.rstrip("0123456789") for text in ids}
    last = max((int(text) for text in ids if text.isdecimal()), default=0)
    apart = [
        text
        for text in rowless
        if (int(text) > last if text.isdecimal() else text.rstrip("0123456789") not in stems)
    ]
    if offspring.excess(1, apart) >= _TIMES_LARGER:
        return apart
    return [text for text in apart if _LIKE_A_GROUP.fullmatch(text)]


def _nines(ids: Array, parents: Array, rowless: list[str]) -> tuple[list[str], list[str]]:
    """Those such as 9999 that are codes, and those in doubt. One within the numbering is real."""
    nines = [text for text in pd.unique(parents.ravel()) if _NINES.fullmatch(text)]
    if not nines:
        return [], []
    numbers = pd.to_numeric(pd.Series([*ids, *rowless]), errors="coerce").dropna().to_numpy(dtype=float)
    in_both = set(parents[:, 0]) & set(parents[:, 1]) - {""}
    codes, suspects = [], []
    for text in nines:
        is_used, others = parents == text, numbers[numbers != float(text)]
        is_the_only_gap = set(rowless) <= set(nines) and is_used.sum() >= _LARGE_FAMILY
        stands_out = is_the_only_gap or float(text) > 10 * others.max(initial=0)
        has_no_rival = not (parents[:, is_used.any(axis=0)] == "").any()  # as the spelling of unknown
        if (text in in_both and in_both <= set(nines)) or (text in rowless and stands_out and has_no_rival):
            codes.append(text)
        elif text in rowless and (is_the_only_gap or not (np.abs(others - float(text)) <= 10).any()):
            suspects.append(text)
    return codes, suspects


def _follow_the_last(ids: Array, rowless: list[str]) -> bool:
    """BLUPF90 numbers the individuals from 1, and the groups on from there. Some may go unused."""
    if not all(text.isdecimal() and 0 < int(text) - len(ids) <= 2 * len(rowless) + 5 for text in rowless):
        return False
    return set(ids) == set(map(str, range(1, len(ids) + 1)))
