"""Notice labels that are probably one level, typed in two ways."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import defaultdict

Day = tuple[int, int, int]  # year within the century, month, day

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, len(name))}
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/. ]{1,2}"
    r"(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]{1,2}(\d{1,4})"
    r"(?:[ t](?:0?0:00(?::00(?:\.0+)?)?z?|12:00(?::00)? ?am))?"
)
_TIME_OF_DAY = re.compile(r"[ t]\d\d?:\d\d.*")
_ZEROS = str.maketrans("123456789", "000000000")
_GENOTYPE = re.compile(r"(?i)(?:([a-z])/?\1)+")  # in AA, Aa and aa the case is the allele
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")


def spelled_apart(labels: list[str]) -> dict[str, list[set[str]]]:
    """The groups of labels that differ only in case, spacing or the like, by that difference in words."""
    if len(labels) < 2 or (len(labels) > 2 and all(map(_GENOTYPE.fullmatch, labels))):
        return {}
    differences = {
        "letter case or spacing": _same_letters(labels),
        "the spelling of a date": _same_day(labels),
        "a final '.0'": _same_whole_number(labels),
    }
    return {difference: groups for difference, groups in differences.items() if groups}


def is_date(label: object) -> bool:
    """Say whether a label is a date, or a text that spells one, with or without a time of day."""
    if not isinstance(label, str):
        return isinstance(label, datetime.date)
    match = _DATE.fullmatch(_TIME_OF_DAY.sub("", label.strip().lower()))
    return match is not None and any(_day(match.groups(), day_first) for day_first in (True, False))


def _same_letters(texts: list[str]) -> list[set[str]]:
    keys = ["".join(unicodedata.normalize("NFKC", text).casefold().split()) for text in texts]
    if len(set(keys)) == len(keys):
        return []
    groups = defaultdict(set)
    for key, text in zip(keys, texts, strict=True):
        groups[key].add(text)
    return [group for group in groups.values() if len(group) > 1]


def _same_whole_number(texts: list[str]) -> list[set[str]]:
    pointed = {text[:-2] for text in texts if text.endswith(".0") and text[:-2].isdigit()}
    return [{text, f"{text}.0"} for text in pointed.intersection(texts)]


def _same_day(texts: list[str]) -> list[set[str]]:
    dates = {}
    for text in texts:
        if len(text) >= 6:
            plain = text.strip().lower()
            if match := _DATE.fullmatch(plain) or _COMPACT_DATE.fullmatch(plain):
                dates[text] = match
    if len(dates) < 2 or len({text.translate(_ZEROS) for text in dates}) == 1:
        return []
    # 01/02/2024 and 02/01/2024 are two days, so read the whole column day first and then month first,
    # and believe the order under which more labels are dates.
    readings = []
    for day_first in (True, False):
        days: dict[Day, dict[str, str]] = defaultdict(dict)
        for text, match in dates.items():
            if day := _day(match.groups(), day_first):
                days[day]["".join(text.lower().split())] = text
        readings.append([set(spellings.values()) for spellings in days.values()])
    best = max(readings, key=lambda groups: (sum(map(len, groups)), -len(groups)))
    return [group for group in best if len(group) > 1]


def _day(parts: tuple[str, ...], day_first: bool) -> Day | None:
    first, second, last = parts
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, last
    elif len(last) not in (2, 4):
        return None
    elif first.isdigit() and (day_first or not second.isdigit()):
        day, month, year = parts
    else:
        month, day, year = parts
    number = int(month) if month.isdigit() else _MONTHS.get(month, 0)
    if not (day.isdigit() and 1 <= number <= 12 and 1 <= int(day) <= 31):
        return None
    return int(year) % 100, number, int(day)
