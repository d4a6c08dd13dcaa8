"""A gauge study in a long table or on the usual forms, as one table of part, operator and measurement."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bvc._support.errors import BvcError, BvcWarning, DataError, DataWarning, listing, unknown
from bvc._tables import match_column
from bvc._tables.frames import as_frame, as_numbers, is_file, origin_of, pass_origin, row_cautions
from bvc._tables.header import MAY_BE_DATA
from bvc._tables.headings import Headings
from bvc._tables.names import name_key
from bvc._tables.reader import headings_of
from bvc._tables.source import read_source
from bvc._tables.summaries.words import summary_word

_WORDS = {
    "part": r"parts?|pieces?|samples?|items?|units?|p",
    "operator": r"operators?|appraisers?|inspectors?|technicians?|analysts?|op|oper",
    "trial": r"trials?|rep(eat|licate|etition)?s?|runs?|measurements?|meas|readings?|[tmr]",
}
_ORDER = re.compile(r"(run|std|standard) ?order|order|row|index|id|date|time|unnamed.*")
_NUMBERED = re.compile(rf"(?i)(.*?)(?:(?:^|[\s_.:-]+)(?:{_WORDS['trial']}))?[\s_.:#-]*\d+")
_COLUMNS_FOR = {
    "part": "each part",
    "trial": "each trial",
    "operator": "each operator and trial",
    "named operator": "each operator and trial",
}
_STACKED, _VALUE = "stacked column", "stacked value"


@dataclass(frozen=True)
class GaugeData:
    """A table of part, measurement, and operator if the data name any; and what the measurement is called."""

    table: pd.DataFrame
    name: str
    cautions: list[BvcWarning]
    lines: list[tuple[str, str]]


@dataclass(frozen=True)
class _Stacking:
    """The columns to stack, and what their names tell, which is a key of `_COLUMNS_FOR`."""

    wide: list[str]
    role: str


def _is_called(role: str, name: str) -> bool:
    return bool(re.fullmatch(rf"({_WORDS[role]})([\s_.]*(id|no\.?|nr\.?|number|name|#))?", name_key(name)))


def _is_numbered(role: str, name: str) -> bool:
    return bool(re.fullmatch(rf"({_WORDS[role]})?[\s_.#-]*\d+", name_key(name)))


def _find(role: str, given: str | None, names: list[str]) -> str | None:
    """The role's column. Under the default name, one of the usual other names will do, or none."""
    if given is None:
        return None
    if given != role or role in map(name_key, names):
        return str(match_column(given, names))
    found = [name for name in names if _is_called(role, name)]
    if len(found) > 1:
        raise DataError(f"The {role} could be {listing(found)}. Name the column with {role}= (--{role}).")
    return found[0] if found else None


def _rereadable(data: Any, read: dict[str, Any]) -> Callable[[], Any]:
    """The names are read first and the table after them, which a pipe would not allow."""
    if not is_file(data):
        frame = as_frame(data, {name: value for name, value in read.items() if name != "wide"})
        if frame.columns.nlevels > 1:
            frame = frame.set_axis([" ".join(map(str, own)).strip() for own in frame.columns], axis=1)
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index()
        return lambda: frame
    if isinstance(data, str | os.PathLike) and data != "-" and os.path.isfile(os.path.expanduser(data)):
        return lambda: data
    content, was_text = read_source(data)
    return lambda: io.StringIO(content.decode()) if was_text else io.BytesIO(content)


def long_readings(
    data: Any, part: str, operator: str | None, measurement: str | None, read: Mapping[str, Any] | None
) -> GaugeData:
    """Recognise the layout by the names of the columns, and refuse one that could be read in two ways."""
    options = dict(read or {})
    source = _rereadable(data, options)
    if "wide_names" in options:  # the reader makes the long table
        frame = as_frame(source(), options)
        source, options = (lambda: frame), {}
    wide = options.pop("wide", None)
    headings = (
        headings_of(source(), options)
        if is_file(source())
        else Headings(dict(enumerate(map(str, source().columns))))
    )
    names = [name for name in headings.names.values() if name]
    single = [name for at, name in headings.names.items() if name and at not in headings.upper]
    is_over_parts = name_key(part) in map(name_key, headings.upper.values())
    found = {
        "part": None if is_over_parts else _find("part", part, single),
        "operator": _find("operator", operator, single),
    }
    columns = {role: name for role, name in found.items() if name is not None}
    if len(set(columns.values())) < len(columns):
        raise BvcError("part and operator must be different columns.")
    others = [name for name in names if name not in columns.values()]
    if wide is None and measurement is not None and name_key(measurement) in map(name_key, others):
        return _from_long(source(), options, columns, measurement, others, operator)
    form = _form_of(headings, columns, others, wide)
    if form is not None:
        return _from_form(source(), options, columns, form, measurement or "the measurement")
    if measurement is not None:
        raise DataError(unknown("column", measurement, others))
    candidates = [name for name in others if not _is_bookkeeping(name)]
    if len(candidates) != 1:
        raise DataError(
            f"The measurements could be in {listing(candidates or others) or 'no column'}. For a long table, "
            "name part=, operator= and measurement= (--part, --operator, --measurement). For a form, list "
            "its "
            'columns of readings as read={"wide": [...]} (--wide).'
        )
    return _from_long(source(), options, columns, candidates[0], others, operator)


def _is_bookkeeping(name: str) -> bool:
    key = name_key(name)
    return bool(_ORDER.fullmatch(key)) or (_is_called("trial", name) and not key.startswith(("meas", "read")))


def _form_of(headings: Headings, columns: dict[str, str], others: list[str], wide: Any) -> _Stacking | None:
    """The stacked columns tell the role that has no column of its own. None is for names that leave doubt."""
    role = "part" if "part" not in columns else "trial" if "operator" in columns else "operator"
    if wide is not None:
        return _Stacking([wide] if isinstance(wide, str) else list(wide), role)
    if headings.upper and role != "trial":
        return _under_two_rows(headings, role)
    wide = [name for name in others if not (_is_bookkeeping(name) or summary_word(name))]
    if role == "operator" and all(_is_numbered("trial", name) for name in wide):
        role = "trial"
    if role == "operator":
        is_clear = all(map(_NUMBERED.fullmatch, wide)) and len(set(map(_operator_of, wide))) > 1
    else:
        is_clear = all(_is_numbered(role, name) for name in wide)
    if role == "part" and all(name.isdecimal() for name in wide):  # bare numbers could as well be trials
        is_clear = any(_is_called("trial", name) for name in others)
    return _Stacking(wide, role) if is_clear and len(wide) > 1 else None


def _under_two_rows(headings: Headings, role: str) -> _Stacking | None:
    """The upper row names the parts as a whole, or the operators, or the trials with the operators below."""
    upper, lower = (list(dict.fromkeys(row.values())) for row in (headings.upper, headings.lower))
    if role == "part":
        is_clear = all(
            _is_called("part", name) or (_is_numbered("part", name) and not name.isdecimal())
            for name in upper
        )
        return _Stacking(upper, role) if is_clear else None
    are_trials = [all(_is_numbered("trial", name) for name in row) for row in (upper, lower)]
    if len(upper) == 1:
        return _Stacking(upper, "named operator" if _is_called("operator", upper[0]) else "trial")
    return _Stacking(lower if are_trials[0] and not are_trials[1] else upper, "named operator")


def _operator_of(heading: str) -> str:
    """Of "A Trial 1", "A 1" or "A1", that is A. "Operator 1" has no number of a trial."""
    found = _NUMBERED.fullmatch(heading)
    return heading if found is None or _is_called("operator", found[1]) else found[1]


def _from_long(
    source: Any,
    read: dict[str, Any],
    columns: dict[str, str],
    measurement: str,
    others: list[str],
    operator: str | None,
) -> GaugeData:
    if "part" not in columns:
        raise DataError(f"{unknown('column', 'part', others)} Name that of the parts with part= (--part).")
    labels = list(columns.values())
    frame = as_frame(source, read, labels=labels, numbers=[measurement], columns=[*labels, measurement])
    measured = match_column(measurement, frame.columns)
    cautions = row_cautions(frame, [measured])
    unused = [name for name in others if name != str(measured) and not _is_bookkeeping(name)]
    if operator is not None and "operator" not in columns and unused:
        text = (
            f"No column is called operator, so the study has none, and {listing(unused)} went unused. Name "
            "the operators' column with operator= (--operator), or confirm it with operator=None "
            "(--no-operator)."
        )
        cautions.append(DataWarning(text))
    table = pd.DataFrame({role: frame[match_column(name, frame.columns)] for role, name in columns.items()})
    table["measurement"] = as_numbers(frame[measured], measurement)
    pass_origin(frame, table)
    roles = [f"{role}s in {name}" for role, name in {**columns, "measurement": measured}.items()]
    return GaugeData(table, str(measured), cautions, [("Columns", ", ".join(roles))])


def _from_form(
    source: Any, read: dict[str, Any], columns: dict[str, str], form: _Stacking, name: str
) -> GaugeData:
    """A DataFrame goes through the reader too, which knows the forms' rows of averages and ranges."""
    is_own_table = not is_file(source)
    if is_own_table:
        source = io.StringIO(source.to_csv(index=False))
        read = {"header": 1, "delimiter": ",", "decimal": "."}
    settings: dict[str, Any] = {"wide": form.wide, "wide_names": (_STACKED, _VALUE)}
    settings["fill_down"] = list(columns.values())  # a form names each operator or part once
    frame = as_frame(
        source, read, labels=list(columns.values()), columns=[*columns.values(), _STACKED, _VALUE], **settings
    )
    table = pd.DataFrame({role: frame[column] for role, column in columns.items()})
    if form.role != "trial":
        labels = frame[_STACKED].astype(str)
        table[form.role.removeprefix("named ")] = (
            labels.map(_operator_of) if form.role == "operator" else labels
        )
    table["measurement"] = frame[_VALUE]
    origin, lines = origin_of(frame), [("Form", f"one column for {_COLUMNS_FOR[form.role]}")]
    if not is_own_table:
        pass_origin(frame, table)
    # The reader doubts a row of names that are numbers, but on this form they are the parts.
    cautions = [each for each in row_cautions(frame, [_VALUE]) if MAY_BE_DATA not in str(each)]
    unused = [
        own for own in (origin.unused if origin else ()) if not (_is_bookkeeping(own) or summary_word(own))
    ]
    if unused:
        text = (
            f"The form was read with one column for {_COLUMNS_FOR[form.role]}, and {listing(unused, 6)} went "
            "unused. If that holds the parts or the operators, name it with part= or operator= (--part, "
            "--operator)."
        )
        cautions.append(DataWarning(text))
    return GaugeData(table, name, cautions, lines)
