"""Results that are asked for many times and worked out once."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

from bvc._support.errors import MethodError

_Result = TypeVar("_Result")


def remembered(store: dict[Any, Any], key: Hashable, compute: Callable[[], _Result]) -> _Result:
    """What `compute` gave the first time."""
    if key not in store:
        store[key] = compute()
    return cast(_Result, store[key])


def remembered_or_refused(store: dict[Any, Any], key: Hashable, compute: Callable[[], _Result]) -> _Result:
    """The same, where finding that a model is too large is itself slow."""
    if key not in store:
        try:
            store[key] = compute()
        except MethodError as error:
            store[key] = str(error)
    if isinstance(store[key], str):
        raise MethodError(store[key])
    return cast(_Result, store[key])
