"""`Pedigree`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bvc._relations import files
from bvc._relations.ancestry import Ancestry
from bvc._relations.labels import LabelTexts
from bvc._relations.pedigree_table import ancestry_of, choose_columns, named_columns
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
    own is a founder. Founders are taken to be unrelated and not inbred.

    Parameters
    ----------
    source : DataFrame, mapping of columns, or path
        One row for each individual. A file may be of any kind that `bvc.read_table` takes.
    columns : sequence of str, optional
        The columns of the individual, its sire and its dam. By default they are found by their usual
        names, such as id, animal, sire, father, dam and mother, and otherwise by position.
    read : mapping, optional
        Options of `bvc.read_table`, such as `sheet`, if `source` is a path.

    Attributes
    ----------
    warnings : tuple of BvcWarning

    Raises
    ------
    DataError
        If an individual is its own ancestor, or has two different sets of parents.

    Examples
    --------
    >>> pedigree = Pedigree({"id": ["c", "d", "e"], "sire": ["a", "a", "c"], "dam": ["b", "b", "d"]})
    >>> float(pedigree.inbreeding["e"])
    0.25
    """

    def __init__(
        self, source: Any, *, columns: Sequence[str] | None = None, read: Mapping[str, Any] | None = None
    ) -> None:
        table = files.open_file(source, read) if is_file(source) else as_frame(source, read)
        self._ancestry, self.warnings = read_pedigree(table, columns)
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
    table: Opened | pd.DataFrame, columns: Sequence[str] | None
) -> tuple[Ancestry, tuple[BvcWarning, ...]]:
    """The pedigree in a file or a table, and the cautions about it."""
    if isinstance(table, Opened):
        cautions, missing = table.cautions, table.options.missing or ()
        chosen, words, origin = files.pedigree_columns(table, columns)
    else:
        cautions, missing, origin = list(map(str, reading_cautions(table))), (), None
        if _has_ids_in_index(table):
            table = table.reset_index()
        names, words = choose_columns(table.columns.tolist(), columns, cautions)
        chosen = table[names]
    ancestry = ancestry_of(chosen, words, origin, missing, cautions)
    return ancestry, tuple(map(DataWarning, dict.fromkeys(cautions)))


def _has_ids_in_index(table: pd.DataFrame) -> bool:
    named = named_columns(table.columns)
    if "individual" in named or table.index.nlevels > 1 or table.index.name in table.columns:
        return False
    has_only_parents = len(named) == table.shape[1] and not table.index.equals(pd.RangeIndex(len(table)))
    has_names_before_parents = table.index.dtype.kind not in "iu" and any(
        table.columns[:1].isin(named.values())
    )
    return table.index.name is not None or has_only_parents or has_names_before_parents
