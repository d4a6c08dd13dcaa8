"""Read the data files of Stata, SAS and SPSS."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bvc._support.errors import DataError, listing
from bvc._tables import limits
from bvc._tables.codes import CODES
from bvc._tables.formats import Format, damaged, optional_library
from bvc._tables.grid import Grid
from bvc._tables.headings import Headings
from bvc._tables.options import Options, option
from bvc._tables.selection import select
from bvc._tables.typed import typed_grid, with_value_labels

ValueLabels = Mapping[str, Mapping[Any, str]]  # by column, the label of each code

Measures = Mapping[str, str]  # by column, SPSS's "nominal", "ordinal" or "scale"

_TRANSPORT_RECORD = 80
_MISSING = re.compile(
    r"(?i)\W*(?:(?:system[- ]|user[- ])?missing(?: (?:values?|data|code))?|n\.?/a\.?|n\.a\.|no data"
    r"|not (?:recorded|measured|available|ascertained)|fehlend(?:er wert)?|manquante?|perdido|mancante)\W*"
)
# These may be answers of their own, so they are missing only under a code that is set apart.
_NO_ANSWER = re.compile(
    r"(?i).*\b(?:missing|unknown|refus\w+|declined|do(?:n.?t| not) know|dk|na|no (?:answer|response)"
    r"|not (?:answered|applicable|asked|stated)|inapplicable|keine angabe|wei(?:ß|ss) nicht)\b.*"
)

# The file in words, and pyreadstat's function for it.
_READSTAT: dict[Format, tuple[str, str]] = {
    "spss": ("SPSS file", "read_sav"),
    "spss portable": ("SPSS portable file", "read_por"),
    "sas": ("SAS data set", "read_sas7bdat"),
    "sas transport": ("SAS transport file", "read_xport"),
}


def read_statistical(
    content: bytes, kind: Format, options: Options, cautions: list[str]
) -> tuple[Grid, Headings]:
    """Labelled codes become categories, unless they are wanted as numbers or SPSS calls them a scale."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=pd.errors.PerformanceWarning)
            frame, labels, measures = (
                _read_stata(content) if kind == "stata" else _read_with_readstat(content, kind, options)
            )
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a damaged record fails anywhere in the reader
        raise damaged("Stata file" if kind == "stata" else _READSTAT[kind][0], error) from error
    headings = Headings(dict(enumerate(frame.columns)))
    selection = select(headings, options)
    columns = {position: frame.iloc[:, position] for position in selection.needed}
    for name, position in selection.positions.items():
        role, value_labels, measure = selection.roles[name], labels.get(name, {}), measures.get(name)
        codes = columns[position]
        if value_labels and not options.of(name).trusts_the_rest:
            columns[position] = codes = _without_missing(name, codes, value_labels, cautions)
        # With two values a slope is the same as a factor, and the labels say which is a success.
        if role == "number" or (role == "inferred" and measure == "scale" and codes.nunique() > 2):
            continue
        is_factor = role == "inferred" and measure in ("nominal", "ordinal") and codes.dtype.kind in "iuf"
        if any(code in value_labels for code in codes.unique()):
            is_whole = role == "label" or (is_factor and measure == "nominal" and options.columns is not None)
            codes = with_value_labels(codes, value_labels, is_whole)
        columns[position] = codes.astype("category") if is_factor else codes
    for position in selection.stacked:
        name = headings.names[position]
        if not options.of(options.wide_names[-1]).trusts_the_rest:
            columns[position] = _without_missing(name, columns[position], labels.get(name, {}), cautions)
    return typed_grid(columns), headings


def _without_missing(
    name: str, codes: pd.Series, labels: Mapping[Any, str], cautions: list[str]
) -> pd.Series:
    """Leave out the values whose labels say that they are missing, though the file does not declare it."""
    used = set(codes.dropna().unique())
    is_measured = len(used.difference(labels)) > len(used) / 2

    def is_missing(code: Any) -> bool:
        label, is_apart = str(labels[code]), code in CODES and code != 0
        if is_measured and is_apart and code < 0 <= min(used.difference(labels)):
            return True  # in any language
        return bool(_MISSING.fullmatch(label) or ((is_apart or is_measured) and _NO_ANSWER.fullmatch(label)))

    absent = [code for code in labels if code in used and is_missing(code)]
    if not absent:
        return codes
    is_absent = codes.isin(absent)
    named = listing(f"{str(code).removesuffix('.0')} ({labels[code]!r})" for code in absent)
    cautions.append(
        f"In column {name!r}, {named} was read as missing in {is_absent.sum():,} row(s), as its label says. "
        f"If it is a value, use {option('missing', '')}."
    )
    return codes.mask(is_absent)


def _read_stata(content: bytes) -> tuple[pd.DataFrame, ValueLabels, Measures]:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        names = list(reader.variable_labels())
        rows, set_names = _stata_header(reader)
        limits.check_shape(rows, len(names))
        frame, sets = reader.read(convert_categoricals=False), reader.value_labels()
    if set_names is None and not set(sets) <= set(names):
        raise DataError("This version of pandas does not tell which labels a Stata column has. Upgrade bvc.")
    labels = {name: sets.get(used, {}) for name, used in zip(names, set_names or names, strict=True)}
    return frame, labels, {}


def _stata_header(reader: Any) -> tuple[int, list[str] | None]:
    """The number of rows, and each column's set of labels. pandas has no public way to either.

    Without them, a set of labels goes to the column of its name.
    """
    return getattr(reader, "_nobs", 0), getattr(reader, "_lbllist", None)


def _read_with_readstat(
    content: bytes, kind: Format, options: Options
) -> tuple[pd.DataFrame, ValueLabels, Measures]:
    name, function = _READSTAT[kind]
    read = getattr(optional_library("pyreadstat", f"an {name}" if "SPSS" in name else f"a {name}"), function)
    # These two state no length, so a lost end would otherwise just be fewer rows.
    if kind == "sas transport" and len(content) % _TRANSPORT_RECORD:
        raise ValueError("its last record is incomplete")
    if kind == "spss portable" and not content.rstrip(b"\r\n\x1a ").endswith(b"Z"):
        raise ValueError("its end mark is missing")
    settings: dict[str, Any] = (
        {"encoding": options.encoding} if options.encoding and kind != "spss portable" else {}
    )
    _, meta = read(io.BytesIO(content), metadataonly=True, **settings)
    width = max(meta.number_columns, 1)
    limits.check_shape(meta.number_rows or 0, width)
    if meta.number_rows is None:  # some formats do not state their length
        settings["row_limit"] = len(content) // width + 1
    record = sum(size or 8 for size in meta.variable_storage_width.values())
    limits.check_bytes("The unpacked file", (meta.number_rows or 0) * record, limits.FILE_BYTES)
    frame, meta = read(io.BytesIO(content), dates_as_pandas_datetime=True, **settings)
    limits.check_shape(*frame.shape)
    return frame, meta.variable_value_labels, meta.variable_measure
