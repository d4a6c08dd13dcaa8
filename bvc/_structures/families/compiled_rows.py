"""A family's `row`, called by address. So a new family compiles nothing but itself."""

from __future__ import annotations

import numba

from bvc._support.arrays import Array
from bvc._support.compiling import NUMBERS, call_at, compiled, entry_point, inlined

ROW = numba.types.UniTuple(numba.float64, 3)(numba.float64, NUMBERS)


@inlined
@compiled()
def row_at(address: int, eta: float, response: Array) -> tuple[float, float, float]:
    """`Family.row`."""
    return call_at(address, (eta, response), (0.0, 0.0, 0.0))


@entry_point()
def evaluate(address: int, etas: Array, responses: Array, values: Array) -> None:
    """Fill `values`, (3, S, n), for the predictors (S, n)."""
    for point in range(len(etas)):
        for row in range(len(responses)):
            of_row = row_at(address, etas[point, row], responses[row])
            values[0, point, row], values[1, point, row], values[2, point, row] = of_row
