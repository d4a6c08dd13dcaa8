"""Any number of records of one type, for compiled code to take in turn.

numba compiles anew for each length of a tuple, and its own list doubles the time of the compile. So the
records are copied onto the rows of a plain array. The caller must keep their arrays alive.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from bvc._support.arrays import Array
from bvc._support.compiling import entry_point

_WORDS_PER_RECORD = 1024


def _pointer(context: Any, builder: Any, address: Any, record_type: Any) -> Any:
    layout = context.get_value_type(record_type)
    assert context.get_abi_sizeof(layout) <= 8 * _WORDS_PER_RECORD
    return builder.inttoptr(address, layout.as_pointer())


@intrinsic
def _write(_context: Any, address: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[1], _pointer(context, builder, arguments[0], record))

    return numba.void(address, record), generate


@intrinsic
def from_shelf(_context: Any, address: Any, like: Any) -> Any:
    """The record at `shelf[row].ctypes.data`. `like` is any record of the same type."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, arguments[0], like))

    return like(address, like), generate


@entry_point()
def _put(row: Array, record: Any) -> None:
    _write(row.ctypes.data, record)


def shelved(records: Sequence[Any]) -> Array:
    """The shelf, with one row for each record."""
    if len({numba.typeof(record) for record in records}) > 1:
        raise AssertionError("the records differ in type")
    shelf = np.zeros((len(records), _WORDS_PER_RECORD), dtype=np.uint64)
    for row, record in zip(shelf, records, strict=True):
        _put(row, record)
    return shelf
