"""A gauge study in a long table or on the usual forms, as one table of part, operator and measurement."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from bvc._studies import samples
from bvc._studies.gauges.headings import (
    Stacking,
    are_numbered,
    find,
    form_of,
    holds_trials,
    is_bookkeeping,
    is_called,
    operator_of,
)
from bvc._support.errors import BvcError, BvcWarning, DataError, listing, unknown
from bvc._tables import match_column
from bvc._tables.frames import as_frame, as_numbers, is_file, origin_of, pass_origin, reading_cautions
from bvc._tables.headings import Headings
from bvc._tables.names import name_key
from bvc._tables.reader import headings_of
from bvc._tables.summaries.words import summary_word

_COLUMNS_FOR = {
    "part": "each part",
    "trial": "each trial",
    "operator": "each operator and trial",
    "named operator": "each operator and trial",
}
_STACKED, _VALUE, _AGAIN = "stacked column", "stacked value", "stacked table"
_NUMERAL = r"[<>]?\s*[-+−]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?(\s*[^\d\s]{1,4})?"  # perhaps with a unit
_OF_THE_REPEATS = 0.5  # an unused column that explains more of their variance tells characteristics apart


@dataclass(frozen=True)
class GaugeData:
    """A table of part and measurement, with operator and by if the data have them; and what it measures."""

    table: pd.DataFrame
    name: str
    cautions: list[BvcWarning]
    lines: list[tuple[str, str]]


@dataclass(frozen=True)
class _Source:
    """The data, which can be opened any number of times, and the options for reading them."""

    opened: Callable[[], Any]
    read: dict[str, Any]

    def headings(self) -> Headings:
        if is_file(data := self.opened()):
            return headings_of(data, self.read)
        return Headings(dict(enumerate(map(str, data.columns))))

    def labels(self, names: list[str]) -> pd.DataFrame:
        """These columns as they are written."""
        frame = samples.as_written(self.opened(), self.read, labels=names, columns=names)
        return pd.DataFrame({name: frame[match_column(name, frame.columns)] for name in names})


def _source_of(data: Any, read: dict[str, Any]) -> _Source:
    opened = samples.rereadable(data)
    if "wide_names" in read:  # the reader makes the long table
        frame, read = as_frame(opened(), read), {}
    elif is_file(data):
        return _Source(opened, {name: value for name, value in read.items() if name != "wide"})
    else:
        frame = as_frame(data, None)
    if frame.columns.nlevels > 1:
        frame = frame.set_axis([" ".join(map(str, parts)).strip() for parts in frame.columns], axis=1)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    return _Source(lambda: frame, {name: value for name, value in read.items() if name != "wide"})


def long_readings(
    data: Any,
    part: str,
    operator: str | None,
    measurement: str | None,
    by: str | Literal[False] | None,
    read: Mapping[str, Any] | None,
) -> GaugeData:
    """Recognise the layout by the names of the columns, and refuse one that could be read in two ways."""
    options = dict(read or {})
    source, wide = _source_of(data, options), None if "wide_names" in options else options.get("wide")
    headings = source.headings()
    names = [name for name in headings.names.values() if name]
    single = [name for at, name in headings.names.items() if name and at not in headings.upper]
    columns = _roles(headings, single, part, operator, by)
    others = [name for name in names if name not in columns.values()]
    useful = [name for name in others if not (is_bookkeeping(name) or summary_word(name))]
    if wide is None and measurement is not None and name_key(measurement) in map(name_key, others):
        form, measured = None, [str(match_column(measurement, others))]
    else:
        measured = _without_text(source, useful, single)
        form = form_of(headings, columns, measured, wide)
    if form is None:
        name = _measured_column(measurement, measured, others)
        if "part" not in columns:
            raise DataError(
                f"{unknown('column', 'part', others)} Name that of the parts with part= (--part)."
            )
        given, used = _from_long(source, columns, name), {name}
    else:
        given, used = _from_form(source, columns, form, measurement or "the measurement")
    spare = [heading for heading in others if single.count(heading) == 1 and heading not in used]
    spare = [heading for heading in spare if heading in useful or holds_trials(heading)]
    if spare or form:
        table, unused = _with_unused(source, columns, form or name, spare)
        _require_roles(table, unused, form, operator)
        if by is not False:
            _require_one_characteristic(table, unused, columns.get("by"), operator)
    return given


def _roles(
    headings: Headings, names: list[str], part: str, operator: str | None, by: str | Literal[False] | None
) -> dict[str, str]:
    """The column of each role that has one."""
    split_by = str(match_column(by, names)) if by else None
    is_over_parts = name_key(part) in map(name_key, headings.upper.values())
    rest = [name for name in names if name != split_by or name_key(name) in map(name_key, (part, operator))]
    by_role = {
        "part": None if is_over_parts else find("part", part, rest),
        "operator": find("operator", operator, rest),
        "by": split_by,
    }
    columns = {role: name for role, name in by_role.items() if name is not None}
    if len(set(columns.values())) < len(columns):
        raise BvcError(f"{' and '.join(columns)} must be different columns.")
    return columns


def _without_text(source: _Source, names: list[str], single: list[str]) -> list[str]:
    """Leave out the columns that are mostly words, such as the gauge's name or a remark, or are empty."""
    asked = [name for name in names if single.count(name) == 1]
    if len(names) < 2 or not asked:
        return names
    cells = source.labels(asked)
    texts = {name: cells[name].dropna().astype(str) for name in asked}
    return [name for name in names if name not in texts or texts[name].str.fullmatch(_NUMERAL).mean() >= 0.5]


def _measured_column(measurement: str | None, candidates: list[str], others: list[str]) -> str:
    if measurement is not None:
        if name_key(measurement) not in map(name_key, others):
            raise DataError(unknown("column", measurement, others))
        return candidates[0]
    named = [name for name in candidates if is_called("measurement", name)] or candidates
    if len(named) != 1:
        raise DataError(
            f"The measurements could be in {listing(candidates or others) or 'no column'}. For a long table, "
            "name part=, operator= and measurement= (--part, --operator, --measurement). For a form, list "
            'its columns of readings as read={"wide": [...]} (--wide).'
        )
    return named[0]


def _long_roles(labels: list[str], measurement: str) -> dict[str, Any]:
    return {"labels": labels, "numbers": [measurement], "columns": [*labels, measurement]}


def _form_roles(labels: list[str], form: Stacking) -> dict[str, Any]:
    return {
        "labels": labels,
        "columns": [*labels, _STACKED, _VALUE],
        "wide": form.wide,
        "wide_names": (_STACKED, _VALUE),
        "fill_down": labels,  # a form names each operator or part once
    }


def _form_source(source: _Source) -> tuple[Any, dict[str, Any]]:
    """A DataFrame goes through the reader too, which knows the forms' rows of averages and ranges."""
    if is_file(data := source.opened()):
        return data, source.read
    return io.StringIO(data.to_csv(index=False)), {
        "header": 1,
        "delimiter": ",",
        "decimal": ".",
    } | source.read


def _table_of(
    frame: pd.DataFrame, columns: dict[str, str], measured: str, form: Stacking | None
) -> pd.DataFrame:
    table = pd.DataFrame({role: frame[match_column(name, frame.columns)] for role, name in columns.items()})
    if form is not None and form.role != "trial":
        labels = frame[_STACKED].astype(str)
        table[form.role.removeprefix("named ")] = (
            labels.map(operator_of) if form.role == "operator" else labels
        )
    return table.assign(measurement=as_numbers(frame[match_column(measured, frame.columns)], measured))


def _from_long(source: _Source, columns: dict[str, str], measured: str) -> GaugeData:
    frame = as_frame(source.opened(), source.read, **_long_roles(list(columns.values()), measured))
    table = _table_of(frame, columns, measured, None)
    pass_origin(frame, table)
    roles = {role: name for role, name in columns.items() if role != "by"} | {"measurement": measured}
    line = ", ".join(f"{role}s in {name}" for role, name in roles.items())
    return GaugeData(table, measured, [*reading_cautions(frame)], [("Columns", line)])


def _from_form(
    source: _Source, columns: dict[str, str], form: Stacking, name: str
) -> tuple[GaugeData, set[str]]:
    """Also the columns that were stacked."""
    frame = as_frame(*_form_source(source), **_form_roles(list(columns.values()), form))
    table, origin = _table_of(frame, columns, _VALUE, form), origin_of(frame)
    pass_origin(frame if is_file(data := source.opened()) else data, table)
    lines = [("Form", f"one column for {_COLUMNS_FOR[form.role]}")]
    return GaugeData(table, name, [*reading_cautions(frame)], lines), set(origin.stacked if origin else ())


def _with_unused(
    source: _Source, columns: dict[str, str], readings: Stacking | str, spare: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table again, and beside it the labels that the study makes no use of."""
    labels = [*columns.values(), *spare]
    if isinstance(readings, str):
        frame = samples.as_written(source.opened(), source.read, **_long_roles(labels, readings))
        table = _table_of(frame, columns, readings, None)
    else:
        frame = samples.as_written(*_form_source(source), **_form_roles(labels, readings))
        table = _table_of(frame, columns, _VALUE, readings)
        if readings.role == "trial" and not are_numbered("trial", readings.wide):
            spare = [*spare, _STACKED]
    return table, pd.DataFrame(
        {name: frame[match_column(name, frame.columns)] for name in spare}, frame.index
    )


def _require_roles(
    table: pd.DataFrame, unused: pd.DataFrame, form: Stacking | None, operator: str | None
) -> None:
    """Refuse a study with no column of operators or parts, while one that could hold them lies idle."""
    lacks_operator = operator is not None and "operator" not in table
    may_lack_part = form is not None and form.role == "part" and not are_numbered("part", form.wide)
    if may_lack_part and any(is_called("trial", name) for name in unused):
        may_lack_part = False
    idle = [
        name
        for name, labels in unused.items()
        if name != _STACKED and not is_bookkeeping(str(name)) and samples.is_grouping(labels)
    ]
    if idle and may_lack_part:
        raise DataError(
            f"No column is called part, so the columns of readings would be the parts, and {listing(idle)} "
            "would go unused. Name the parts' column with part= (--part), or leave that column out."
        )
    if idle and lacks_operator:
        raise DataError(
            f"No column is called operator, and {listing(idle)} could hold the operators. Name their column "
            "with operator= (--operator), or give operator=None (--no-operator) if the study has none."
        )


def _require_one_characteristic(
    table: pd.DataFrame, unused: pd.DataFrame, by: str | None, operator: str | None
) -> None:
    """Refuse a table whose repeats are not repeats of one thing."""
    factors = table.drop(columns="measurement")
    trials = [name for name in unused if is_called("trial", name)]
    set_aside = [name for name in unused if operator is None and is_called("operator", name)]
    labels = unused.drop(columns=[*trials, *set_aside])
    if trials:  # with no column to tell them apart, a second table shows in trials that start again
        keys = [column for _, column in [*factors.items(), *unused[trials].items()]]
        labels[_AGAIN] = table.groupby(keys, observed=True).cumcount()
    name = samples.pooled_column(factors, table["measurement"], labels, _OF_THE_REPEATS, by_cell=True)
    if name == _STACKED:
        raise DataError(
            f"The columns {listing(labels[name].unique())} differ too much to be trials of one "
            "characteristic. Name one with measurement= (--measurement), or give by=False (--no-by) if they "
            "are trials."
        )
    if name == _AGAIN:
        raise DataError(
            f"Each {listing(trials)} of a part occurs more than once, with readings far apart, so the table "
            "seems to hold several characteristics. Add a column that names them and give it as by= (--by), "
            "or give by=False (--no-by) to pool them."
        )
    if name is not None:
        raise samples.pooling_error(labels[name], "characteristics", by)
