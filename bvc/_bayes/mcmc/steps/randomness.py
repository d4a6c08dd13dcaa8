"""Random numbers for compiled code, through numpy's own C functions for that purpose.

numba can take a Generator itself, but that costs 15 microseconds a call and a second of compiling.
"""

from __future__ import annotations

import ctypes
from typing import Any

import numba
import numpy as np

from bvc._support.compiling import linked, private_part_of

_ANY_SEED = np.random.SeedSequence(0)


def _from_numpy(name: str) -> Any:
    with private_part_of(np):  # the functions are public, but the file that holds them is not
        function = getattr(ctypes.CDLL(np.random._generator.__file__), name)
    return linked(name, ctypes.cast(function, ctypes.c_void_p).value, numba.float64(numba.intp))


uniform = _from_numpy("random_standard_uniform")
normal = _from_numpy("random_standard_normal")


def new_generator(seed: np.random.SeedSequence) -> np.random.Generator:
    """A chain's own. Normal draws are a fifth of a large sweep, and SFC64 makes them faster than PCG64."""
    return np.random.Generator(np.random.SFC64(seed))


def copy_of(rng: np.random.Generator) -> np.random.Generator:
    """A generator in the same state. `copy.deepcopy` takes several times as long."""
    bits = type(rng.bit_generator)(_ANY_SEED)
    bits.state = rng.bit_generator.state
    return np.random.Generator(bits)


def stream_of(rng: np.random.Generator) -> int:
    """What `uniform` and `normal` take to draw from this generator, which the caller must keep alive."""
    return int(rng.bit_generator.ctypes.bit_generator.value)
