"""Give a Dask DataFrame the care that a table gets, from a digest of each partition."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._support.errors import BvcError, DataError
from bvc._tables.codes import refuse_codes, telling_values
from bvc._tables.column import as_text
from bvc._tables.in_memory import Roles, label_changes, roles_in, summary_findings, without_codes
from bvc._tables.level_codes import may_hold_a_code, refuse_level_code
from bvc._tables.options import Options, option
from bvc._tables.reader import as_options, refuse_unknown_columns
from bvc._tables.repeats import DITTO_MARKS, written_once
from bvc._tables.summaries import removal
from bvc._tables.typed import label_counts, relabelled

_OPTIONS = ("missing", "summaries", "spellings", "shared_labels")
# A summary's block may lie in other partitions, so a frame that seems to hold some is judged in one piece.
_GATHERED_UP_TO = 1_000_000


@dataclass(frozen=True)
class Digest:
    """Of one partition: its length, the rows of each label, some numbers, and the groups' sizes."""

    rows: int
    counts: dict[Hashable, dict[str, int]]
    numbers: dict[Hashable, pd.Series]
    sizes: dict[Hashable, pd.Series]


def tidy_partitions(
    frame: Any, read: Mapping[str, Any], roles: Mapping[str, Any], cautions: list[str]
) -> Any | None:
    """The needed columns with their labels settled; or None if the frame must be judged in one piece."""
    import dask

    if unsupported := [name for name in read if name not in _OPTIONS]:
        raise BvcError(f"The option {unsupported[0]} does not work with a Dask frame. Pass data.compute().")
    refuse_unknown_columns(read, frame.columns)
    options = as_options({**roles, **read})
    wanted = roles_in(frame, options)
    needed = frame[list(wanted)]
    for name in (name for name in wanted if options.of(name).missing and needed[name].dtype.kind in "iuf"):
        needed[name] = needed[name].map_partitions(
            without_codes, options.of(name).missing, meta=(name, float)
        )
    groupings = [name for name in wanted if may_hold_a_code(name, options)]
    (digests,) = dask.compute(
        [dask.delayed(_digest)(part, wanted, groupings) for part in needed.to_delayed()]
    )
    lengths = [each.rows for each in digests]
    if not any(lengths):
        return needed
    counts = {name: _added([each.counts[name] for each in digests]) for name in digests[0].counts}
    if doubt := _layout_in_doubt(_ends(frame, lengths), wanted, counts, options):
        if sum(lengths) <= _GATHERED_UP_TO:
            return None
        raise DataError(doubt)
    for name in (name for name in counts if counts[name]):
        examples, column_options = needed[name].drop_duplicates().compute, options.of(name)
        if changes := label_changes(
            str(name), examples, counts[name], column_options, wanted[name], cautions
        ):
            needed[name] = (
                needed[name].astype(object).map_partitions(relabelled, changes, meta=(name, object))
            )
    try:
        for name in digests[0].numbers:
            values = pd.concat([each.numbers[name] for each in digests])
            refuse_codes(values.to_frame(), {name: wanted[name]}, options, values.index)
        for name in groupings:
            sizes = pd.concat([each.sizes[name] for each in digests])
            sizes = sizes[(sizes > 0) & ~sizes.index.isin(options.of(name).missing or ())]
            refuse_level_code(name, sizes.groupby(level=0, sort=False, observed=True).sum())
    except DataError:
        if sum(lengths) <= _GATHERED_UP_TO:
            return None  # the other columns, or the order of the rows, may explain it
        raise
    return needed


def _digest(part: pd.DataFrame, roles: Roles, groupings: list[Hashable]) -> Digest:
    counts = {name: label_counts(part[name]) for name, role in roles.items() if role != "number"}
    numeric = [name for name, role in roles.items() if role != "label" and part[name].dtype.kind in "iuf"]
    sizes = {name: part[name].value_counts(sort=False) for name in groupings}
    return Digest(len(part), counts, {name: telling_values(part[name]) for name in numeric}, sizes)


def _ends(frame: Any, lengths: list[int]) -> list[pd.DataFrame]:
    """All columns of the first and the last rows, which is where a file's summaries are looked for."""
    if sum(lengths) <= removal.ALWAYS_SEARCHED:
        return [frame.compute()]
    rows = removal.HEAD_ROWS
    first, last = (int(np.searchsorted(np.cumsum(each), rows)) + 1 for each in (lengths, lengths[::-1]))
    head = frame.partitions[:first].map_partitions(pd.DataFrame.head, rows).compute().head(rows)
    return [head, frame.partitions[-last:].map_partitions(pd.DataFrame.tail, rows).compute().tail(rows)]


def _added(parts: Sequence[Mapping[str, int]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for counts in parts:
        total.update(counts)
    return dict(total)


def _layout_in_doubt(
    ends: list[pd.DataFrame],
    roles: Roles,
    counts: Mapping[Hashable, Mapping[str, int]],
    options: Options,
) -> str | None:
    """Word the refusal of a frame that may hold summaries, or labels that stand for those above them."""
    for name in (name for name, role in roles.items() if role == "label"):
        is_sparse = not options.of(name).trusts_the_rest and written_once(str(name), as_text(ends[0][name]))
        if is_sparse or any(mark in counts[name] for mark in DITTO_MARKS):
            return (
                f"In column {name!r}, gaps or ditto marks seem to stand for the label above. Write each out."
            )
    if options.summaries == "keep":
        return None
    named = [
        label
        for of_column in counts.values()
        for label in removal.summary_labels(of_column)
        if not removal.may_be_a_level(label, of_column[label])
    ]
    if named or any(summary_findings(part, roles, {}, options) for part in ends):
        return (
            "The Dask frame seems to hold rows of means, ranges or totals. Filter them out; or, if they are "
            f"data, say so with {option('summaries', 'keep')}."
        )
    return None
