"""Repeat a Ctrl-C until the command ends, since some compiled modules clear one during their import."""

from __future__ import annotations

import _thread
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from bvc._support.interrupts import interruptible, is_interrupted

_SECONDS_BETWEEN_PRESSES = 0.5


@contextmanager
def repeating_ctrl_c() -> Iterator[None]:
    """As `interruptible`, and a Ctrl-C that was cleared comes again."""
    is_running = True

    def keep_pressing() -> None:
        time.sleep(_SECONDS_BETWEEN_PRESSES)
        while is_running and is_interrupted():
            signal.raise_signal(signal.SIGINT)
            time.sleep(_SECONDS_BETWEEN_PRESSES)

    try:
        # threading.Thread takes locks, which the interrupted code may hold.
        with interruptible(on_first_press=lambda: _thread.start_new_thread(keep_pressing, ())):
            yield
    finally:
        is_running = False
