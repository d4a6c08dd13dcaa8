"""Match the column names that a user types with those in a table."""

from __future__ import annotations

import unicodedata
from collections.abc import Hashable, Iterable

from bvc._support.errors import DataError, listing, unknown


def name_key(name: object) -> str:
    """Reduce a name to what matters: not its letter case, spacing or Unicode normal form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def match_column(name: str, columns: Iterable[Hashable]) -> Hashable:
    """Find the column called `name`: exactly, or else but for letter case, spacing and normal form."""
    known = columns.tolist() if hasattr(columns, "tolist") else list(columns)
    matches = [column for column in known if column == name or str(column) == name]
    if not matches:
        key = name_key(name)
        matches = [column for column in known if name_key(column) == key]
    if len(matches) == 1:
        return matches[0]
    if not matches:
        raise DataError(unknown("column", name, known))
    if len({str(column) for column in matches}) == 1:
        raise DataError(
            f"Column {name!r} is duplicated: {len(matches)} columns have that name. Give each its own name."
        )
    raise DataError(
        f"Column {name!r} is ambiguous: it could be {listing(map(repr, matches))}. Spell it exactly."
    )
