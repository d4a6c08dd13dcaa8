"""A matrix as a list of its entries: two labels and a value in each row."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bvc._relations.labels import LabelTexts, has_fractions
from bvc._relations.matrices import numbers_of, refuse_too_many
from bvc._relations.number_files import numbers_in, typed_table
from bvc._support.errors import DataError, listing
from bvc._tables.grid import is_number
from bvc._tables.layout import rows_in_use
from bvc._tables.reader import Opened

_TITLE_ROWS = 20


def triplets_in(source: Opened | pd.DataFrame) -> pd.DataFrame | None:
    """The three columns, if the table is such a list. A pedigree has one row for each individual."""
    if isinstance(source, Opened) and source.headings is not None:
        source = typed_table(source.grid, source.headings)
    table = rows_in_use(source.grid.cells, source.options) if isinstance(source, Opened) else source
    if isinstance(source, Opened):
        start = next((at for at, cell in enumerate(table.iloc[:_TITLE_ROWS, -1]) if is_number(cell)), 0)
        heading = next(filter(None, table.iloc[start - 1].tolist()[::-1]), "") if start else ""
        table = table.iloc[start:]
    else:
        table = table.reset_index(allow_duplicates=True) if table.index.nlevels == 2 else table
        heading = str(table.columns[-1]) if table.shape[1] else ""
    if table.shape[1] == 4 and table.iloc[:, 0].is_unique:  # row numbers
        table = table.iloc[:, 1:]
    if table.shape[1] not in (3, 4) or not _is_list(table):
        return None
    if table.shape[1] == 4:
        raise DataError(
            "The list of a matrix's entries has four columns, as in GCTA's .grm.gz, whose first two count "
            "the lines of the .grm.id file. Give three: the two individuals' IDs, and the value."
        )
    if isinstance(source, Opened):
        values = numbers_in(table, {table.columns[2]: "of values"}, source)
    else:
        values = numbers_of(table.iloc[:, 2:])
    return table.iloc[:, :2].set_axis([0, 1], axis=1).assign(**{heading: values[:, 0]})


def _is_list(table: pd.DataFrame) -> bool:
    first, second = table.iloc[:, 0], table.iloc[:, 1]
    if first.is_unique or has_fractions(first) or has_fractions(second):
        return False
    on_diagonal = first[first.astype(str) == second.astype(str)].nunique()
    if table.shape[1] == 3 and has_fractions(table.iloc[:, 2]):
        return True
    # In a PLINK file too the first two may be the same.
    return on_diagonal > first.nunique() / 2 and not table.iloc[:, :2].duplicated().mean() > 0.5


def square_of(triplets: pd.DataFrame) -> pd.DataFrame:
    """The matrix, from one triangle or both. A pair that is not listed is 0."""
    first, second = (LabelTexts.of(triplets[side]) for side in (0, 1))
    values, texts = triplets.iloc[:, 2].to_numpy(), np.concatenate([first.texts, second.texts])
    codes, labels = pd.factorize(texts)
    refuse_too_many(len(labels))
    rows, columns = codes.reshape(2, -1)
    matrix = np.full((len(labels),) * 2, np.nan)
    matrix[rows, columns] = values
    if (is_wrong := matrix[rows, columns] != values).any():
        at = is_wrong.argmax()
        fault = "no value" if np.isnan(values[at]) else "two different values"
        raise DataError(f"The matrix has {fault} for {labels[rows[at]]} and {labels[columns[at]]}. Give one.")
    if (is_absent := np.isnan(matrix.diagonal())).any():
        raise DataError(
            f"The list of the matrix's entries lacks the diagonal for {listing(labels[is_absent], 6)}. Add a "
            "row with each of those labels twice, and its variance."
        )
    matrix = np.nan_to_num(np.where(np.isnan(matrix), matrix.T, matrix), copy=False, posinf=np.inf)
    index = pd.Index(pd.to_numeric(labels) if first.were_numbers and second.were_numbers else labels)
    return pd.DataFrame(matrix, index.rename(triplets.columns[2]), index, copy=False)
