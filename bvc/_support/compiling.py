"""How bvc compiles with numba, and its disk cache made safe: a damaged one only costs a compile.

numba has no public calls for some of this. Without its private ones, bvc is slower and still right. Only the
sampler needs some that have no substitute, and it takes them within `private_part_of`.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding, ir
from numba.extending import get_cython_function_address, intrinsic

from bvc._support.errors import BvcError


@contextlib.contextmanager
def private_part_of(library: Any) -> Iterator[None]:
    """Around the look-up of something that a later version of the library may move."""
    try:
        yield
    except (ImportError, AttributeError, OSError) as error:
        raise BvcError(
            f"The Gibbs sampler needs a part of {library.__name__} that version {library.__version__} lacks "
            f"({error}). Upgrade bvc, or install an earlier {library.__name__}."
        ) from error


def _accepted(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options that this numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# Compiled code allocates nothing. Without reference counts, passing a record of arrays is nearly free.
_OPTIONS = {"nogil": True, "error_model": "numpy", **_accepted(no_cfunc_wrapper=True, _nrt=False)}
_COMPILED_FOLDERS = ("_solver", "_bayes/mcmc/steps", "_structures/families", "_likelihood/families")


def compiled(reorder_sums: bool = False) -> Callable[[Any], Any]:
    """Compile a function that only compiled code calls. With `reorder_sums` its loops can be vectorised."""
    fastmath = {"reassoc", "contract"} if reorder_sums else False
    return numba.njit(fastmath=fastmath, **_OPTIONS, **_accepted(no_cpython_wrapper=True))


def entry_point(is_slow: bool = False) -> Callable[[Any], Any]:
    """Compile a function that Python calls, and keep it on disk.

    A compile is announced on a terminal; that of a function which `is_slow` to compile, anywhere.
    """
    return lambda function: with_safe_cache(numba.njit(**_OPTIONS)(function), is_slow)


def inlined(function: Any) -> Any:
    """A call copies every word of its arrays' headers, which costs more than a little work."""
    function.targetoptions["forceinline"] = True
    return function


def _announcing(load: Callable[..., Any], is_slow: bool, *arguments: Any) -> Any:
    stored = load(*arguments)
    if stored is None and sys.stderr is not None and (is_slow or sys.stderr.isatty()):
        _say_once("bvc: compiling. This happens once and takes up to half a minute.")
    return stored


@functools.cache
def _say_once(message: str) -> None:
    print(message, file=sys.stderr)


def linked(name: str, address: int | None, signature: Any) -> Any:
    """A C function for compiled code. It is linked by name, so its callers can be cached."""
    binding.add_symbol(f"bvc_{name}", address)
    return numba.types.ExternalFunction(f"bvc_{name}", signature)


def lapack_routine(name: str, arguments: int) -> Any:
    """A routine of scipy's LAPACK, which takes this many pointers."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return linked(name, address, numba.void(*[numba.types.voidptr] * arguments))


@functools.cache
def _source_digest() -> bytes:
    """numba notices a change only in a function's own file, and not in the files of its callees."""
    package = Path(__file__).parents[1]
    paths = sorted(path for folder in _COMPILED_FOLDERS for path in (package / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in [Path(__file__), *paths])).digest()


class _CheckedFiles:
    """Stands in for numba's cache files. Damaged machine code would crash, so each entry has a digest."""

    def __init__(self, files: Any) -> None:
        from numba.core.serialize import dumps

        self.files = files
        self.dumps = dumps

    def load(self, key: Any) -> Any:
        try:
            if (entry := self.files.load(key)) is None:
                return None
            sources, digest, content = entry
            if sources != _source_digest():
                return None
            if hashlib.sha256(content).digest() == digest:
                return pickle.loads(content)
        except Exception:  # unpickling a damaged file can fail in any way
            with contextlib.suppress(OSError):
                self.files.flush()
        _say_once("bvc: the stored copy of the compiled code cannot be read, and is made anew.")
        return None

    def save(self, key: Any, data: Any) -> None:
        content = self.dumps(data)
        try:
            self.files.save(key, (_source_digest(), hashlib.sha256(content).digest(), content))
        except Exception as error:  # a full disk, or a damaged index that cannot be replaced
            _say_once(
                f"bvc: the compiled code cannot be stored ({getattr(error, 'strerror', None) or error}), "
                "so it will be compiled again next time. Set NUMBA_CACHE_DIR to a folder that can be "
                "written."
            )

    def flush(self) -> None:
        self.files.flush()


def with_safe_cache(function: Any, is_slow: bool = False) -> Any:
    """Keep a compiled function on disk, where numba finds a place for it."""
    try:
        function.enable_caching()
    except (RuntimeError, AttributeError):  # no folder can be written, or compiling is switched off
        if is_slow:
            _say_once("bvc: compiling. To do that only once, set NUMBA_CACHE_DIR to a writable folder.")
        return function
    try:
        cache = function._cache
        cache._cache_file = _CheckedFiles(cache._cache_file)
        cache.load_overload = functools.partial(_announcing, cache.load_overload, is_slow)
    except (AttributeError, ImportError):
        # numba's cache alone would serve stale code after a change to a callee.
        _say_once("bvc: compiled code cannot be stored with this version of numba. Upgrade bvc.")
        return numba.jit(**function.targetoptions)(function.py_func)
    return function


NUMBERS = numba.types.CPointer(numba.float64)


@functools.cache
def _c_function(function: Any, signature: Any) -> Any:
    """`numba.cfunc` compiles at once, before its cache could be made safe."""
    try:
        from numba.core.ccallback import CFunc

        options = {"error_model": "numpy", **_accepted(_nrt=False)}
        unbuilt = CFunc(function, (signature.args, signature.return_type), {}, options)
        built = with_safe_cache(unbuilt)
        unbuilt.compile()
    except (ImportError, AttributeError, TypeError):
        return numba.cfunc(signature, error_model="numpy")(function)
    return built


def address_of(function: Any, signature: Any) -> int:
    """Compile a function on its own, for `call_at`. Its callers then need no compile for it."""
    return int(_c_function(function, signature).address)


@intrinsic
def call_at(_context: Any, address: Any, arguments: Any, like: Any) -> Any:
    """Call the function at this address with a tuple of arguments, of which arrays go as bare pointers.

    Its result has the type of `like`.
    """

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        values = [builder.extract_value(given[1], place) for place in range(len(arguments))]
        for place, kind in enumerate(arguments):
            if isinstance(kind, numba.types.Array):
                values[place] = context.make_array(kind)(context, builder, values[place]).data
        prototype = ir.FunctionType(context.get_value_type(like), [value.type for value in values])
        return builder.call(builder.inttoptr(given[0], prototype.as_pointer()), values)

    return like(address, arguments, like), generate
