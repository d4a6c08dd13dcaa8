"""Find the individuals and the markers in a table that may be on its side, or hold other columns too."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from bvc._relations.labels import LabelTexts, within_families
from bvc._relations.programs import refuse_genotype_formats, table_of_strings
from bvc._support.arrays import Array
from bvc._support.errors import DataError, listing
from bvc._tables.grid import is_number
from bvc._tables.names import name_key

# Names without case, spacing or signs, and each list with the likeliest first.
_INDIVIDUALS = "iid individual animal line genotype sample taxa taxon gid accession entry variety clone"
_MARKERS = "snp marker rs locus variant probe probeset"
_OF_MAP = "chr chrom chromosome pos position bp cm alleles allele ref alt counted strand"
_OF_INDIVIDUAL = (
    "fid sid pat mat sex gender phenotype pheno pheno1 trait y family fam sire dam father mother breed pop "
    "population group generation herd year status chip"
)
_LABELS = f"iid id {_INDIVIDUALS} {_MARKERS} name".split()
_FAMILY = "fid"
_MARKER_LABEL = re.compile(
    r"(?i)(snp|rs|ss|marker|mrk|locus|chr|ax|affx|bovinehd|hapmap)[-_. ]?\d|ars-|btb-|wpt|s?\d+[_:]\d{4,}"
)
LEADING = 12  # columns, among which the labels are
_SAMPLE = 2000  # rows and columns that show which way a table lies


def _key(name: object) -> str:
    return re.sub(r"(?<=...)(id|name)$", "", re.sub(r"[\W_]", "", name_key(name)))


def is_label_column(name: object) -> bool:
    """Whether a column of this name holds labels, which must keep their leading zeros."""
    return _key(name) in (*_LABELS, _FAMILY)


def marker_calls(table: pd.DataFrame, missing: list[float], cautions: list[str]) -> pd.DataFrame:
    """A row for each individual, with its label in the index, and a column for each marker."""
    if len(table) < 2 or not table.shape[1]:
        raise DataError(
            "The markers need a row for each of two individuals or more, and a column for each marker."
        )
    refuse_genotype_formats(" ".join(map(str, table.columns[:LEADING])).encode())
    _refuse_calls_as_names(table.columns)
    keys = {_key(name) for name in (*table.index.names, *table.columns[:LEADING])}
    table = table_of_strings(_with_labels(table))
    is_in_rows = len(keys.intersection(_OF_MAP.split())) > 1 or _are_markers_in_rows(table)
    known = {*_LABELS, *(_OF_MAP if is_in_rows else _OF_INDIVIDUAL).split(), "unnamed0"}
    # PLINK's --recode AD adds a column for the heterozygotes of each marker.
    is_other = np.array([_key(name) in known or str(name).endswith("_HET") for name in table.columns])
    table = table.loc[:, ~is_other] if is_other.any() else table
    table = table.mask(table.isin(missing)) if missing else table
    if not is_in_rows:
        return _without_traits(table, cautions)
    table = _without_traits(table, cautions, by_name=False).T
    return _without_families(table) if "counted" in keys else table


def _refuse_calls_as_names(names: pd.Index) -> None:
    """pandas takes a first row of calls for names, and tells those apart as 0, 0.1 and 0.2."""
    texts = list(map(str, names[1:]))
    are_calls = all(re.fullmatch(r"(-?\d|NA)(\.\d+)*", text) for text in texts)
    if are_calls and len(texts) > 3 and any("." in text for text in texts):
        raise DataError(
            "The names of the markers are calls, so the first individual was taken for a header. Load the "
            "table with header=None, or give the path of the file."
        )


def _with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """The labels are in a column with a usual name, or else in the index or in the first column."""
    if table.index.nlevels > 1:
        table = table.reset_index(allow_duplicates=True)
    columns = {
        _key(name): table.iloc[:, at] for at, name in reversed(list(enumerate(table.columns[:LEADING])))
    }
    columns[_key(table.index.name)] = table.index.to_series()
    for key in filter(columns.__contains__, _LABELS):
        labels = pd.Index(columns[key])
        if not labels.is_unique and _FAMILY in columns:
            families, ids = (LabelTexts.of(columns[name]).texts for name in (_FAMILY, key))
            return table.set_axis(pd.Index(within_families(families, ids), name=labels.name))
        if labels.is_unique:
            return table.set_axis(labels)
    if table.index.name is not None or table.index.dtype.kind not in "iu":
        return table
    # Sorting or filtering leaves row numbers in the index, so a column of labels comes before those.
    first = table.iloc[:, 0]
    are_ids = first.dtype.kind in "iu" and first.is_unique and len(table) > 3
    if first.dtype.kind not in "iufb" or are_ids or is_label_column(first.name) or first.name == "Unnamed: 0":
        return table.iloc[:, 1:].set_axis(pd.Index(first))
    if not table.index.equals(pd.RangeIndex(len(table))):
        return table
    raise DataError(
        "The markers have no labels for their rows, and levels are never matched by position. Put the "
        "individuals' labels in the index or in the first column."
    )


def _are_markers_in_rows(table: pd.DataFrame) -> bool:
    """By the labels' name or their look; or since markers differ in frequency, and individuals hardly do."""
    if (key := _key(table.index.name)) in f"{_INDIVIDUALS} {_MARKERS}".split():
        return key in _MARKERS.split()
    part = table.iloc[:_SAMPLE, :_SAMPLE].select_dtypes("number")
    rows, columns = (
        sum(bool(_MARKER_LABEL.match(str(label))) for label in side) > len(side) / 2 for side in part.axes
    )
    if rows != columns or min(part.shape) < 10:
        return rows > columns
    calls = part.astype(float).where(lambda values: (values >= -1) & (values <= 4))
    of_rows, of_columns = calls.mean(axis=1).var(), calls.mean(axis=0).var()
    by_chance = calls.var(axis=1).mean() / part.shape[1]
    return bool(of_rows > 4 * max(of_columns, by_chance))


def _without_families(table: pd.DataFrame) -> pd.DataFrame:
    """PLINK's .traw calls each individual FID_IID."""
    parts = [str(label).split("_") for label in table.index]
    if any(len(words) % 2 for words in parts):
        return table
    halves = [["_".join(words[: len(words) // 2]), "_".join(words[len(words) // 2 :])] for words in parts]
    families, ids = np.array(halves, dtype=object).T
    return table.set_axis(ids if len(set(ids)) == len(ids) else within_families(families, ids))


def _without_traits(table: pd.DataFrame, cautions: list[str], by_name: bool = True) -> pd.DataFrame:
    """Leave out the columns that are unlike the markers. One trait among them would explain itself."""
    if table.shape[1] < 5:
        return table
    is_numeric = np.array([dtype.kind in "iufb" for dtype in table.dtypes])
    is_text = np.zeros(table.shape[1], dtype=bool)
    is_text[~is_numeric] = [
        not any(is_number(str(cell)) for cell in column.dropna()[:50]) and column.notna().any()
        for _, column in table.loc[:, ~is_numeric].items()
    ]
    if is_text.mean() > 0.5:
        column = table.loc[:, is_text].iloc[:, -1].dropna()
        raise DataError(
            f"The markers must hold numbers, but {column.name} has {column.iloc[0]!r}. Recode each call as "
            "the count of one allele, as `plink --recode A` does."
        )
    is_foreign, is_odd = np.zeros((2, table.shape[1]), dtype=bool)
    if is_numeric.any():
        some = table.iloc[:: len(table) // _SAMPLE + 1, is_numeric].to_numpy(
            dtype=np.float32, na_value=np.nan
        )
        is_foreign[is_numeric], is_odd[is_numeric] = _unlike_calls(some)
    is_odd |= is_text | is_foreign
    has_digits = np.array([any(map(str.isdigit, str(name))) for name in table.columns])
    if by_name and has_digits[~is_odd].mean() > 0.9:
        is_odd |= ~has_digits & _vary(table, ~has_digits)
    at_an_end = np.logical_and.accumulate(is_odd) | np.logical_and.accumulate(is_odd[::-1])[::-1]
    is_left_out = is_foreign | at_an_end
    if not is_left_out.any() or is_left_out.mean() > 0.5:
        return table
    cautions.append(
        f"The column(s) {listing(table.columns[is_left_out], 6)} are unlike the marker calls beside them, "
        "and were left out."
    )
    return table.loc[:, ~is_left_out]


def _vary(table: pd.DataFrame, among: Array) -> Array:
    """A constant column changes nothing, whatever it is."""
    varies = np.zeros(table.shape[1], dtype=bool)
    varies[among] = table.loc[:, among].nunique() > 1
    return varies


def _unlike_calls(values: Array) -> tuple[Array, Array]:
    """Which columns cannot be markers, and which are unusual. A stray code does not make a column either."""
    count = values.shape[1]
    inner = values[:, min(LEADING, count // 4) : count - min(LEADING, count // 4)]
    lows, highs = np.nan_to_num(np.fmin.reduce(inner)), np.nan_to_num(np.fmax.reduce(inner))
    low = min(np.floor(np.median(lows)), 0)
    # A polyploid's highest count may be rare, but it follows the one below it.
    high = max(np.ceil(np.median(highs)), low + 2)
    while (highs == high + 1).any():
        high += 1
    high += high > 2
    is_outside = (values < low) | (values > high)
    outside = np.where(is_outside, values, np.nan)
    is_foreign = (np.fmax.reduce(outside) > np.fmin.reduce(outside)) & (is_outside.mean(axis=0) > 0.1)
    is_foreign |= is_outside.mean(axis=0) > 0.5
    is_continuous = (values % 0.5 > 0).mean(axis=0) > 0.5
    is_unusual = is_continuous & (is_continuous.sum() <= min(count // 20, LEADING))
    return is_foreign, is_unusual
