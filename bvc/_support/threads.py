"""Run BLAS on one thread, so that sums, and with them seeded draws, do not depend on the machine's cores."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from threadpoolctl import ThreadpoolController

_THREADS_PAY_FROM = 2_000

_lock = threading.Lock()
_users: list[None] = []
_limit = ExitStack()
_controller = functools.cache(ThreadpoolController)


@contextmanager
def serial_blas() -> Iterator[None]:
    """The limit is process-wide, so the first user sets it and the last one lifts it."""
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()


def blas_for(order: int) -> AbstractContextManager[None]:
    """One thread for matrices of moderate order, where numpy's pool and scipy's only hold each other up."""
    return serial_blas() if order < _THREADS_PAY_FROM else nullcontext()
