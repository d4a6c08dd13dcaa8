"""Results that are asked for many times and worked out once.

They are kept on the frozen record that they come from, as a cached property is. So they last as long as it
does, and a changed copy starts without them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

from bvc._support.errors import MethodError

_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., Any])
OF_DATA, OF_LAYOUT = "_remembered", "_remembered_of_layout"


def remembered(owner: object, key: Hashable, compute: Callable[[], _Result], store: str = OF_DATA) -> _Result:
    """What `compute` gave the first time. A refusal is kept too, since finding a model too large is slow."""
    results = vars(owner).setdefault(store, {})
    if key not in results:
        try:
            results[key] = compute()
        except MethodError as refusal:
            results[key] = refusal
    if isinstance(results[key], MethodError):
        raise results[key].with_traceback(None)
    return cast(_Result, results[key])


def once(function: _Function, store: str = OF_DATA) -> _Function:
    """Remember a function of a record and of other hashable, positional arguments."""

    @functools.wraps(function)
    def remembering(owner: object, *arguments: Hashable) -> Any:
        return remembered(owner, (function, *arguments), lambda: function(owner, *arguments), store)

    return cast(_Function, remembering)


def once_per_layout(function: _Function) -> _Function:
    """The same for a function that does not read the response, so that simulated studies share it."""
    return once(function, OF_LAYOUT)


def share_layout(original: object, copy: object) -> None:
    """Declare that a copy differs only in its response."""
    vars(copy)[OF_LAYOUT] = vars(original).setdefault(OF_LAYOUT, {})


def without_memory(owner: object) -> dict[str, object]:
    """A record's state for pickling."""
    return {name: value for name, value in vars(owner).items() if name not in (OF_DATA, OF_LAYOUT)}
