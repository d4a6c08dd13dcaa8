"""Ctrl-C that no library can swallow.

PyMC and nutpie catch KeyboardInterrupt and return what they have, and Python drops an exception that is
raised in a callback of numba's compiler. So the signal is also written down, and raised again on leaving.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class _Interrupted(BaseException):
    """Not a KeyboardInterrupt, so that it passes the handlers that libraries have for that."""


class _Watch:
    """Not a dataclass, whose import would add a third to the time of `bvc --help`."""

    pressed: bool = False
    ignoring: bool = False


_watch = _Watch()


@contextmanager
def interruptible(on_first_press: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Ctrl-C within the block ends it with KeyboardInterrupt, whatever the code inside makes of it."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # an outer block watches already, or the signal is the program's own business
        if in_main_thread:
            stop_if_interrupted()
        return
    process, usual_hook = os.getpid(), sys.unraisablehook

    def on_signal(*_: Any) -> None:
        # A forked chain leaves it to its parent, which ends them all; and a second press must not spoil that.
        if os.getpid() == process and not _watch.ignoring and not isinstance(sys.exception(), _Interrupted):
            if not _watch.pressed:
                _watch.pressed = True
                on_first_press()
            raise _Interrupted

    def on_dropped_exception(dropped: Any) -> None:
        if not _watch.pressed:
            usual_hook(dropped)

    _watch.pressed, _watch.ignoring = False, False
    try:
        sys.unraisablehook = on_dropped_exception
        signal.signal(signal.SIGINT, on_signal)
        yield
        stop_if_interrupted()
    except BaseException:
        if _watch.pressed:
            raise KeyboardInterrupt from None
        raise
    finally:
        _watch.ignoring, _watch.pressed = True, False
        sys.unraisablehook = usual_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)


def is_interrupted() -> bool:
    """Whether Ctrl-C was pressed within a block that has not ended yet."""
    return _watch.pressed


def stop_if_interrupted() -> None:
    """Raise a Ctrl-C that was swallowed, before a step that cannot be undone."""
    if _watch.pressed:
        raise _Interrupted


def finish_regardless() -> None:
    """The work is done: ignore Ctrl-C for the rest of the block, so that all is handed over or nothing."""
    stop_if_interrupted()
    _watch.ignoring = True
