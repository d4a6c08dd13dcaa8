"""Sparse symmetric systems: order, factor, solve and invert on the pattern. It holds no statistics.

The matrix is  sum_j coefficient_j A_j + diag(1 / variance),  for fixed sparse matrices A_j.
The names load on first use, so that the moment methods do not wait for numba.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bvc._solver.analysis import Analysis, TooLargeError, analyse
    from bvc._solver.factorisation import Factorisation, solve_many
    from bvc._solver.products import lower_product

__all__ = ["Analysis", "Factorisation", "TooLargeError", "analyse", "lower_product", "solve_many"]
_HOMES = {"Factorisation": "factorisation", "solve_many": "factorisation", "lower_product": "products"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = importlib.import_module(f"{__name__}.{_HOMES.get(name, 'analysis')}")
    return globals().setdefault(name, getattr(home, name))  # later uses then find it at once
