"""numba's disk cache, made safe: one that is damaged or cannot be written only costs a compile."""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import sys
from typing import Any

from numba.core import serialize


class _CheckedFiles:
    """Stands in for numba's cache files. Damaged machine code would crash, so each entry has a digest."""

    def __init__(self, files: Any) -> None:
        self.files = files

    def load(self, key: Any) -> Any:
        try:
            if (entry := self.files.load(key)) is None:
                return None
            digest, content = entry
            if hashlib.sha256(content).digest() == digest:
                return pickle.loads(content)
        except Exception:  # unpickling a damaged file can fail in any way
            with contextlib.suppress(OSError):
                self.files.flush()
        print(
            "bvc: the stored copy of the compiled sampler cannot be read, and is made anew.", file=sys.stderr
        )
        return None

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps(data)
        try:
            self.files.save(key, (hashlib.sha256(content).digest(), content))
        except Exception as error:  # a full disk, or a damaged index that cannot be replaced
            print(
                f"bvc: the compiled sampler cannot be stored ({getattr(error, 'strerror', None) or error}), "
                "so it will be compiled again next time. Set NUMBA_CACHE_DIR to a folder that can be "
                "written.",
                file=sys.stderr,
            )

    def flush(self) -> None:
        self.files.flush()


def with_safe_cache(function: Any) -> Any:
    """Keep a compiled function on disk, where numba finds a place for it."""
    try:
        function.enable_caching()
    except (RuntimeError, AttributeError):  # no folder can be written, or compiling is switched off
        return function
    cache = function._cache
    cache._cache_file = _CheckedFiles(cache._cache_file)
    return function
