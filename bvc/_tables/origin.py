"""Which part of which file a table came from, for the model's description."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from bvc._support.errors import listing
from bvc._support.files import FileIdentity


@dataclass(frozen=True)
class Origin:
    """Rows count from 1, as in the file. `unused` are the columns that were not read."""

    name: str
    identity: FileIdentity | None
    sheet: str | None
    header_rows: tuple[int, ...]
    first_row: int
    last_row: int
    rows_left_out: tuple[int, ...]
    columns: tuple[str, ...]
    stacked: tuple[str, ...]
    unused: tuple[str, ...]

    def describe(self) -> str:
        """The same in words."""
        rows = f"rows {self.first_row:,} to {self.last_row:,}"
        if inside := [row for row in self.rows_left_out if self.first_row < row < self.last_row]:
            rows += f" except {listing(inside)}"
        parts = [rows, f"column{'s' * (len(self.columns) > 1)} {listing(self.columns)}" * bool(self.columns)]
        parts += [f"stacked {listing(self.stacked)}" * bool(self.stacked)]
        parts += [f"not used: {listing(self.unused, 6)}" * bool(self.unused)]
        sheet = "" if self.sheet is None else f", sheet {self.sheet}"
        return f"{self.name}{sheet}: {'; '.join(filter(None, parts))}"

    def outline(self) -> dict[str, Any]:
        """The same as data."""
        return {name: value for name, value in vars(self).items() if name != "identity"}
