"""Any number of records of one type, for compiled code to take in turn.

numba compiles anew for each length of a tuple, and it copies every word of a record at every call, which
is slow to compile and to run. So the records are copied once, onto the rows of a plain array, and compiled
code reads their fields from there. The caller must keep their arrays alive.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending

from bvc._support.arrays import Array
from bvc._support.compiling import address_of, entry_point, private_part_of

with private_part_of(numba):  # no public call types an attribute of any name
    from numba.core.typing.templates import AttributeTemplate

_WORDS_PER_RECORD = 1024


class _Shelved(numba.types.Type):
    """The address of a record, which has that record's attributes."""

    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"shelved({record})")

    def field(self, name: str) -> Any:
        """A record of records stays on the shelf, and anything smaller is copied."""
        kind = self.record.types[self.record.fields.index(name)]
        is_large = _is_record(kind) and any(map(_is_record, kind.types))
        return _Shelved(kind) if is_large else kind


def _is_record(kind: Any) -> bool:
    return isinstance(kind, numba.types.BaseNamedTuple)


extending.register_model(_Shelved)(extending.models.OpaqueModel)


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _Shelved

    def generic_resolve(self, shelved: _Shelved, name: str) -> Any:
        return shelved.field(name) if name in shelved.record.fields else None


@extending.lower_getattr_generic(_Shelved)
def _read_field(context: Any, builder: Any, shelved: _Shelved, address: Any, name: str) -> Any:
    record = builder.bitcast(address, context.get_value_type(shelved.record).as_pointer())
    index = ir.IntType(32)
    place = builder.gep(record, [index(0), index(shelved.record.fields.index(name))], inbounds=True)
    stays = isinstance(shelved.field(name), _Shelved)
    return builder.bitcast(place, address.type) if stays else builder.load(place)


@extending.intrinsic
def put(_context: Any, address: Any, record: Any) -> Any:
    """Copy a record to `shelf[row].ctypes.data`, and return it as it lies there."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        layout = context.get_value_type(record)
        assert context.get_abi_sizeof(layout) <= 8 * _WORDS_PER_RECORD
        builder.store(arguments[1], builder.inttoptr(arguments[0], layout.as_pointer()))
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return _Shelved(record)(address, record), generate


@extending.intrinsic
def from_shelf(_context: Any, address: Any, like: Any) -> Any:
    """The record at `shelf[row].ctypes.data`. `like` is any shelved record of the same type."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return like(address, like), generate


@extending.intrinsic
def _type_number(_context: Any, record: Any) -> Any:
    def generate(context: Any, *_: Any) -> Any:
        return context.get_constant(numba.int64, zlib.crc32(str(record).encode()))

    return numba.int64(record), generate


@entry_point()
def _put(row: Array, record: Any) -> int:
    """Returns a number for the record's type, which `numba.typeof` takes milliseconds to find."""
    put(row.ctypes.data, record)
    return _type_number(record)


def shelf_for(records: Sequence[Any]) -> Array:
    """A row for each record. Compiled code must `put` the first one there itself, to learn its type."""
    shelf = np.zeros((len(records), _WORDS_PER_RECORD), dtype=np.uint64)
    if len(records) > 1 and len(set(map(_put, shelf, records))) > 1:
        raise AssertionError("the records differ in type")
    return shelf


_signatures: dict[int, Any] = {}


def shelved_call(function: Any, record: Any, row: Array) -> tuple[int, int]:
    """The addresses of `function(int, record, float, int) -> float`, and of its record, in this row."""
    kind = _put(row, record)
    if kind not in _signatures:
        _signatures[kind] = numba.float64(
            numba.int64, _Shelved(numba.typeof(record)), numba.float64, numba.int64
        )
    return address_of(function, _signatures[kind]), row.ctypes.data
