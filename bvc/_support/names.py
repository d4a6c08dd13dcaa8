"""When two spellings name the same component."""

from __future__ import annotations

import re

PAIR_QUANTITIES = ("correlation", "covariance")
# A name can be both a component and a coefficient; variance(x) and coef(x) say which is meant.
NAME_TAGS = ("variance", "coef", *PAIR_QUANTITIES)


def is_same_name(known: str, given: object) -> bool:
    """Whether two names agree but for the order of a grouping's factors or of a pair's columns."""
    return _unordered(known) == _unordered(str(given))


def _unordered(name: str) -> tuple[list[str], list[str]]:
    columns, _, grouping = name.rpartition("|")
    columns = "" if columns.strip() == "Intercept" else columns
    grouping = re.sub(r"(?<=\().*(?=\))", lambda inner: ",".join(_sorted_parts(inner[0], ",")), grouping)
    return _sorted_parts(columns, ","), _sorted_parts(grouping, ":")


def _sorted_parts(text: str, mark: str) -> list[str]:
    return sorted(part.strip(" `") for part in text.split(mark))
