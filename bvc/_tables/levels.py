"""Settle which labels of a column are levels: not a spelling of missing, a slip, or another level again."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from statistics import median

from bvc._support.errors import DataError, listing
from bvc._tables.grid import trim
from bvc._tables.labels import spelled_apart
from bvc._tables.missing import USUAL_MISSING, doubtful_among_labels, missing_among_labels
from bvc._tables.options import Options, missing_in, option

Pointer = Callable[[list[str]], str]  # starts a message about the first cell that has one of these labels

_NARROW = str.maketrans("０１２３４５６７８９\u00a0", "0123456789 ")
_WHOLE = re.compile(r"\d+(?:\.0)?")
_KEEP = option("spellings", "keep")


def settle_levels(
    name: str,
    counts: Mapping[str, int],
    options: Options,
    point_at: Pointer,
    cautions: list[str],
    *,
    is_label: bool,
    bare_na: bool | None = None,
) -> dict[str, str]:
    """The labels to replace, by "" where they mean missing. `counts` has the rows of each label.

    A doubt is refused in a column that was asked for. In any other it is a caution, until a model uses it.
    """
    plain = _plain_spellings(list(counts))
    written = dict(counts)
    for label, spelling in plain.items():
        written[spelling] = written.get(spelling, 0) + written.pop(label)
    written.pop("", None)

    def point(labels: list[str]) -> str:
        return point_at([*labels, *(label for label in plain if plain[label] in labels)])

    if options.missing is not None:
        absent = [label for label in options.missing if label in written]
    elif absent := missing_among_labels(set(written), bare_na):
        cautions.append(f"{point(absent)} was read as missing. If it is a label, use {missing_in(name, '')}.")
    for label in absent:
        del written[label]
    changes, doubts = dict.fromkeys(absent, ""), list[str]()
    if options.spellings != "keep":
        changes |= _merged(name, written, options, cautions, doubts)
        doubts += _strays(name, written, options, point, is_label)
    if doubts and (is_label or options.columns is not None):
        raise DataError(doubts[0])
    cautions += doubts
    return {label: changes.get(spelling, spelling) for label, spelling in plain.items()} | changes


def _plain_spellings(labels: list[str]) -> dict[str, str]:
    """Undo what the keyboard chose: padding, how an accent is encoded, and the width of digits and spaces."""
    if "".join(labels).isascii():
        spellings = [label.strip() for label in labels]
    else:
        spellings = [trim(unicodedata.normalize("NFC", label).translate(_NARROW)) for label in labels]
    return {label: plain for label, plain in zip(labels, spellings, strict=True) if label != plain}


def _merged(
    name: str, counts: Mapping[str, int], options: Options, cautions: list[str], doubts: list[str]
) -> dict[str, str]:
    """Each rarer spelling of a level, with its usual one."""
    merged: dict[str, str] = {}
    for difference, groups in spelled_apart(list(counts)).items():
        pairs = listing(sorted(" and ".join(map(repr, sorted(group))) for group in groups), 5)
        finding = f"Column {name!r} has labels that differ only in {difference}: {pairs}."
        # Beside whole numbers alone, 1.0 is how a program wrote 1. Beside 1.1 it may be a lot of its own.
        if options.spellings == "auto" and not all(map(_WHOLE.fullmatch, counts)):
            doubts.append(
                f"{finding} If they are the same, spell them alike or use {option('spellings', 'merge')}; if "
                f"they are different levels, say so with {_KEEP}."
            )
            continue
        if options.spellings == "auto":
            cautions.append(f"{finding} They were read as one level; {_KEEP} keeps them apart.")
        for group in groups:
            usual = max(sorted(group), key=counts.__getitem__)
            merged |= dict.fromkeys(group - {usual}, usual)
    return {label: merged.get(usual, usual) for label, usual in merged.items()}


def _strays(
    name: str, counts: Mapping[str, int], options: Options, point: Pointer, is_label: bool
) -> Iterator[str]:
    for label in [] if options.trusts_the_rest else doubtful_among_labels(set(counts), is_label):
        yield (
            f"{point([label])} may be a level, or may mean that the label is missing. If it is missing, use "
            f"{missing_in(name, label)}; if it is a level, use {missing_in(name, '')}."
        )
    words = [label for label in counts if not label.isdigit()]
    if len(words) == 1 and len(counts) > 2 and words[0] not in USUAL_MISSING:
        # In a column of replicated numbers, a lone word is more likely a slip than a level.
        is_lone = counts[words[0]] == 1 and median(counts.values()) > 1
        if is_lone and not _WHOLE.fullmatch(words[0]):
            yield (
                f"{point(words)} may be a slip, since all the other labels are numbers. Correct it, count it "
                f"as missing with {missing_in(name, words[0])}, or keep it as a level with {_KEEP}."
            )
