"""What the caller asked of `read_table`, checked once."""

from __future__ import annotations

import json
import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from bvc._support.errors import DataError, check_choice, check_count
from bvc._tables.names import name_key

WHITESPACE = " "
THROUGH = "..."  # in `wide`, all the columns between its neighbours
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`, with every list of names as a tuple.

    `missing_in` has the spellings that were given for single columns, by the keys of their names.
    `responses` are the columns of measurements, in which 0 may be a code; in counts it never is.
    `groupings` are the columns of a random term's labels, and `fixed` those that the fixed part reads.
    `if_present` add to `columns` where the table has them, as one called pi does beside the constant.
    """

    labels: tuple[str, ...]
    numbers: tuple[str, ...]
    columns: tuple[str, ...] | None
    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    thousands: str | None
    header: int | None  # False if the file has no row of names
    names: tuple[str, ...]
    missing: tuple[str, ...] | None
    wide: tuple[str, ...]
    wide_names: tuple[str, ...]
    fill_down: bool | tuple[str, ...]
    skip_rows: tuple[int, ...]
    summaries: str
    spellings: str
    shared_labels: tuple[str, ...]
    hidden_rows: str | None
    missing_in: Mapping[str, tuple[str, ...]]
    responses: tuple[str, ...]
    groupings: tuple[str, ...]
    fixed: tuple[str, ...]
    if_present: tuple[str, ...]

    def __post_init__(self) -> None:
        if self.header is not None and self.header is not False:
            check_count("header (the row of the column names, counted from 1; or False)", self.header, 1)
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal (--decimal) must be "." or ",", not {self.decimal!r}.')
        if self.thousands not in (None, ".", ",", " ", "'"):
            raise DataError(f'thousands (--thousands) must be ".", ",", " " or "\'", not {self.thousands!r}.')
        if self.decimal and self.decimal == self.thousands:
            raise DataError(f"decimal and thousands cannot both be {self.decimal!r}.")
        if self.columns == ():
            raise DataError("columns is empty. Name the columns to read, or leave it out to read them all.")
        if not 2 <= len(set(map(name_key, self.wide_names))) == len(self.wide_names) <= 3:
            raise DataError(
                "wide_names must be two different names, or three under two rows of names, not "
                f"{self.wide_names!r}."
            )
        for row in self.skip_rows:
            check_count("each of skip_rows (a row of the file, counted from 1)", row, 1)
        check_choice("choice for summaries", self.summaries, ("auto", "drop", "keep"))
        check_choice("choice for spellings", self.spellings, ("auto", "merge", "keep"))
        if self.hidden_rows is not None:
            check_choice("choice for hidden_rows", self.hidden_rows, ("drop", "keep"))

    def of(self, column: object) -> Options:
        """The options for one column, with any spellings of missing that were given for it alone."""
        spellings = self.missing_in.get(name_key(column)) if self.missing_in else None
        return self if spellings is None else replace(self, missing=spellings)

    @property
    def trusts_the_rest(self) -> bool:
        """Whether the user has said that an empty cell is missing, and that no other code is."""
        return self.missing is not None and (not self.missing or "" in self.missing)

    @property
    def expected(self) -> frozenset[str]:
        """The keys of the names that the file's header must hold."""
        if self.names or self.header is False:
            return frozenset()
        names = frozenset(map(name_key, (*self.labels, *self.numbers, *(self.columns or ()))))
        if not self.wide:
            return names
        return names.difference(map(name_key, self.wide_names)).union(map(name_key, self.wide)) - {THROUGH}


def as_texts(value: object) -> tuple[str, ...]:
    """Take one name or several; a lone string is not a list of its letters."""
    if value is None:
        return ()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(map(str, value))
    return (str(value),)


def as_delimiter(value: object) -> str | None:
    if value is None:
        return None
    mark = _DELIMITER_NAMES.get(str(value).lower(), str(value))
    if len(mark) != 1 or mark in '"\r\n':
        raise DataError(f'delimiter (--delimiter) must be one character, "tab" or "space", not {value!r}.')
    return mark


def missing_in(column: object, spelling: str) -> str:
    """Spell the option for what is missing in one column, as `option` does."""
    return _spelled("missing", {str(column): spelling}, f"--missing-in {shlex.quote(f'{column}={spelling}')}")


def option(name: str, value: str | int) -> str:
    """Spell an option both as models and studies take it and for the command line."""
    # argparse takes a separate word that starts with a dash for another flag.
    gap = "=" if str(value).startswith("-") else " "
    return _spelled(name, value, f"--{name.replace('_', '-')}{gap}{shlex.quote(str(value))}")


def _spelled(name: str, value: object, flag: str) -> str:
    return f"read={json.dumps({name: value}, ensure_ascii=False, default=int)} ({flag})"


def listed(name: str) -> str:
    """Spell, for Python, an option that takes a list of columns."""
    return f'read={{"{name}": [...]}}'


NAMES = f"{listed('names')} (--names)"
NO_HEADER = 'read={"header": False} (--no-header)'


def as_keywords(message: str) -> str:
    """A message for the caller of `read_table`, which takes the options as its own arguments."""
    return re.sub(r'read=\{"(\w+)": (\[\.\.\.\]|.*?(?=\} \(--))\}', r"\1=\2", message)
