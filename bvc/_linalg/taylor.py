"""Truncated Taylor series with array coefficients: exact derivatives through the elimination.

A series maps a sorted tuple of variable numbers to the coefficient of that monomial; () is the value.
"""

from __future__ import annotations

import operator
from collections.abc import Callable

import numpy as np

from bvc._support.arrays import Matrix

Series = dict[tuple[int, ...], Matrix]


def multiply(
    first: Series, second: Series, order: int, product: Callable[[Matrix, Matrix], Matrix] = operator.mul
) -> Series:
    """The product, without the terms of higher degree than `order`."""
    result: Series = {}
    for left, x in first.items():
        for right, y in second.items():
            if len(left) + len(right) <= order:
                key = left + right if left <= right else right + left
                result[key] = result[key] + product(x, y) if key in result else product(x, y)
    return result


def reciprocal_and_log(series: Series, order: int) -> tuple[Series, Series]:
    """1 / (1 + x), and the sum over its entries of log(1 + x), for order 2 at most."""
    base = 1 / (1 + series[()])
    relative = {key: value * base for key, value in series.items() if key}
    reciprocal: Series = {(): base} | {key: -value * base for key, value in relative.items()}
    log: Series = {(): np.log1p(series[()]).sum()} | {key: value.sum() for key, value in relative.items()}
    for key, square in multiply(relative, relative, order).items():
        reciprocal[key] = reciprocal.get(key, 0.0) + square * base
        log[key] = log.get(key, 0.0) - square.sum() / 2
    return reciprocal, log
