"""`Pedigree`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bvc._relations import files
from bvc._relations.ancestry import Ancestry
from bvc._relations.labels import LabelTexts
from bvc._relations.pedigree_columns import choose_columns, named_columns
from bvc._relations.pedigree_table import ancestry_of
from bvc._support.arrays import Matrix
from bvc._support.display import Displayed
from bvc._support.errors import BvcError, BvcWarning, DataError, DataWarning, emit, listing
from bvc._tables.frames import as_frame, is_file, reading_cautions
from bvc._tables.reader import Opened

MAX_CHOSEN = 10_000
_NUMBERS_AT_ONCE = 10_000_000


class Pedigree(Displayed):
    """Individuals and their parents, for ``Model(related=...)``.

    The rows may be in any order. An unknown parent is empty, NA, 0 or ``*``. A parent without a row of its
    own is a founder, unless it is a code for unknown parents, such as 9999 or one of BLUPF90's groups.
    Founders are taken to be unrelated and not inbred.

    Parameters
    ----------
    source : DataFrame, mapping of columns, or path
        One row for each individual. A file may be of any kind that `bvc.read_table` takes, PLINK's .fam,
        or a pedigree for BLUPF90.
    columns : sequence of str, optional
        The columns of the individual, its sire and its dam. By default they are found by their usual
        names, such as id, animal, sire, father, dam and mother, and otherwise by position.
    read : mapping, optional
        Options of `bvc.read_table`, such as `sheet`, if `source` is a path. For a table too, `missing`
        lists further codes for an unknown parent.

    Attributes
    ----------
    warnings : tuple of BvcWarning

    Raises
    ------
    DataError
        If an individual is its own ancestor, or has two different sets of parents; or if the columns, or a
        code for unknown parents, are in doubt.

    Examples
    --------
    >>> pedigree = Pedigree({"id": ["c", "d", "e"], "sire": ["a", "a", "c"], "dam": ["b", "b", "d"]})
    >>> float(pedigree.inbreeding["e"])
    0.25
    """

    def __init__(
        self, source: Any, *, columns: Sequence[str] | None = None, read: Mapping[str, Any] | None = None
    ) -> None:
        options = files.checked_options(read) | ({} if columns is None else {"columns": columns})
        is_a_file = is_file(source)
        table = files.open_file(source, options) if is_a_file else as_frame(source, files.for_a_file(options))
        self._ancestry, self.warnings = read_pedigree(table, options)
        emit(self.warnings)

    def __len__(self) -> int:
        return len(self._ancestry)

    @property
    def individuals(self) -> pd.Index:
        """The IDs as text: first the parents that have no row of their own, and then the rows' in order."""
        return pd.Index(self._ancestry.labels.texts.tolist(), name="individual")

    @property
    def inbreeding(self) -> pd.Series:
        """Each individual's inbreeding coefficient."""
        return pd.Series(self._ancestry.inbreeding, self.individuals, name="inbreeding", copy=True)

    def inverse(self) -> Matrix:
        """Give the inverse of the additive relationship matrix A.

        Returns
        -------
        scipy.sparse.csr_array
            In the order of `individuals`.
        """
        return self._ancestry.inverse(np.arange(len(self)))

    def matrix(self, individuals: Iterable[object] | None = None) -> pd.DataFrame:
        """Give the additive relationships A among some individuals.

        Parameters
        ----------
        individuals : iterable, optional
            At most 10,000 IDs, as text or as numbers. By default all of them.

        Returns
        -------
        pandas.DataFrame
            With the IDs, as text, on both sides.
        """
        ancestry, places = self._ancestry, np.arange(len(self))
        if individuals is not None:
            wanted = LabelTexts.of([individuals] if np.isscalar(individuals) else list(individuals))
            places = ancestry.labels.find(wanted)
            if (places < 0).any():
                raise DataError(f"The pedigree has no individual {listing(wanted.texts[places < 0], 6)}.")
        if len(places) > MAX_CHOSEN:
            raise BvcError(
                f"A dense matrix of {len(places):,} individuals is past the limit of {MAX_CHOSEN:,}. Choose "
                "fewer, or use inverse(), which is sparse."
            )
        values, step = np.empty((len(places),) * 2), max(_NUMBERS_AT_ONCE // len(self), 1)
        for first in range(0, len(places), step):
            units = np.arange(len(self))[:, None] == places[first : first + step]
            values[:, first : first + step] = ancestry.times(units)[places]
        return pd.DataFrame(values, self.individuals[places], self.individuals[places].rename(None))

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        return [("Pedigree", self._ancestry.describe().removeprefix("a pedigree of "))], [], self.warnings


def read_pedigree(
    table: Opened | pd.DataFrame, options: Mapping[str, Any]
) -> tuple[Ancestry, tuple[BvcWarning, ...]]:
    """The pedigree in a file or a table, and the cautions about it."""
    if isinstance(table, Opened):
        cautions = table.cautions
        table, columns, origin = files.pedigree_in(table, options.get("columns"))
    else:
        cautions, origin = list(map(str, reading_cautions(table))), None
        _refuse_data_as_names(table.columns)
        table = table.reset_index() if _has_ids_in_index(table) else table
        columns = choose_columns(table, options.get("columns"))
    ancestry = ancestry_of(table, columns, origin, options.get("missing", ()), cautions)
    return ancestry, tuple(map(DataWarning, dict.fromkeys(cautions)))


def _refuse_data_as_names(names: pd.Index) -> None:
    """Numerals that do not count the columns. pandas tells repeated ones apart as 0 and 0.1."""
    texts = [name for name in names[1:3] if isinstance(name, str) and re.fullmatch(r"-?[\d.]+", name)]
    if len(texts) == 2 and list(names[:3]) not in (list("012"), list("123")):
        raise DataError(
            f"The pedigree's columns are called {listing(names, 4)}, so its first individual was taken for a "
            "header. Load the table with header=None, or give the path of the file."
        )


def _has_ids_in_index(table: pd.DataFrame) -> bool:
    named = named_columns(table.columns)
    if table.index.nlevels > 1 or table.index.name in table.columns:
        return False
    if "individual" in named:
        return "individual" in named_columns([table.index.name])
    has_only_parents = len(named) == table.shape[1] and not table.index.equals(pd.RangeIndex(len(table)))
    has_names_before_parents = table.index.dtype.kind not in "iu" and any(
        table.columns[:1].isin(named.values())
    )
    return table.index.name is not None or has_only_parents or has_names_before_parents
