"""Sparse symmetric systems: order, factor, solve and invert on the pattern. It holds no statistics.

The matrix is  sum_j coefficient_j A_j + diag(1 / variance),  for fixed sparse matrices A_j.
The names load on first use, so that the moment methods do not wait for numba.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bvc._solver.analysis import Analysis as Analysis
    from bvc._solver.analysis import TooLargeError as TooLargeError
    from bvc._solver.analysis import analyse as analyse
    from bvc._solver.crossing import Crossing as Crossing
    from bvc._solver.crossing import Group as Group
    from bvc._solver.crossing import analyse_crossing as analyse_crossing
    from bvc._solver.factorisation import Factorisation as Factorisation
    from bvc._solver.factorisation import solve_many as solve_many
    from bvc._solver.iterative import IterativeFactorisation as IterativeFactorisation
    from bvc._solver.products import lower_product as lower_product

_HOMES = {
    **dict.fromkeys(("Analysis", "TooLargeError", "analyse"), "analysis"),
    **dict.fromkeys(("Crossing", "Group", "analyse_crossing"), "crossing"),
    **dict.fromkeys(("Factorisation", "solve_many"), "factorisation"),
    "IterativeFactorisation": "iterative",
    "lower_product": "products",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = importlib.import_module(f"{__name__}.{_HOMES[name]}")
    return globals().setdefault(name, getattr(home, name))  # later uses then find it at once
