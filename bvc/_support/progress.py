"""Running tasks side by side, with a progress bar on a terminal and a clean Ctrl-C."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

from bvc._support.errors import BvcError

Result = TypeVar("Result")
_QUIET_SECONDS = 1.5


class _StoppedError(Exception):
    """Ends a worker thread after the main thread was interrupted."""


class Progress:
    """Counts finished work. The bar appears on stderr, only on a terminal, and only once a run is long."""

    def __init__(self, label: str, total: int, show: bool = True) -> None:
        self.label, self.total, self.done = label, total, 0
        self.show = show and sys.stderr is not None and sys.stderr.isatty()
        self._started, self._lock, self._stopped = time.monotonic(), threading.Lock(), False
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def tick(self, amount: int = 1) -> None:
        """Record work, from any thread."""
        if self._stopped:
            raise _StoppedError
        with self._lock:
            self.done += amount
            if self._bar is None and self.show and time.monotonic() - self._started > _QUIET_SECONDS:
                from rich import console, progress

                self._bar = progress.Progress(console=console.Console(stderr=True), transient=True)
                self._task = self._bar.add_task(self.label)
                self._bar.start()
            if self._bar is not None:
                self._bar.update(self._task, completed=self.done, total=self.total)

    def in_threads(self, function: Callable[..., Result], items: Sequence[Any], threads: int) -> list[Result]:
        """Call `function(item, tick)` for each item. After Ctrl-C each thread ends at its next tick."""
        if min(threads, len(items)) == 1:
            return [function(item, self.tick) for item in items]
        with ThreadPoolExecutor(min(threads, len(items))) as pool:
            try:
                return self._gather([pool.submit(function, item, self.tick) for item in items], 0)
            except BaseException:
                self._stopped = True
                raise

    def map(
        self,
        function: Callable[[Any], Result],
        items: Sequence[Any],
        executor: Executor | None,
        each: int = 1,
    ) -> list[Result]:
        """Call `function(item)` for each item, here or on the user's executor; each counts as `each`."""
        if executor is None:
            results = []
            for item in items:
                results.append(function(item))
                self.tick(each)
            return results
        if not isinstance(executor, Executor):
            if not hasattr(executor, "get_executor"):
                raise BvcError(
                    f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
                )
            executor = executor.get_executor()
        return self._gather([executor.submit(function, item) for item in items], each)

    def _gather(self, futures: list[Any], each: int) -> list[Any]:
        pending = set(futures)
        try:
            while pending:
                finished, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                self.tick(each * len(finished))
        finally:
            for future in pending:
                future.cancel()
        return [future.result() for future in futures]


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
