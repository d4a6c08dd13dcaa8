"""What a sampler is asked for, and what it hands back in the design's scaled units."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning

FEWEST_FOR_QUANTILES = 400
LARGEST_RESULT = 300_000_000  # numbers
_MOST_KEPT = 4_000
_MOST_NUMBERS = 8_000_000
_NUMBERS_AT_ONCE = 500_000
_NANOSECONDS_AT_ONCE = 1e8


@dataclass(frozen=True)
class RunSettings:
    """What every sampler is asked for. None leaves the number of draws, or of warm-up draws, to it."""

    chains: int
    draws: int | None
    warmup: int | None
    seed: np.random.SeedSequence
    keep_effects: bool
    executor: Executor | None
    progress: bool


@dataclass(frozen=True)
class Effects:
    """The random effects of all terms, end to end (D in all).

    Attributes
    ----------
    draws : every `stride`-th draw, (chains, kept, D); none if too few would fit in memory
    mean, sd : over all the draws that were made, (D,)
    """

    draws: Array
    stride: int
    mean: Array
    sd: Array


@dataclass(frozen=True)
class Draws:
    """Draws of the variances (chains, draws, P) and of the coefficients on X (chains, draws, p).

    `effects` is called when they are first needed. `statistics` are a sampler's own, (chains, draws).
    `watched` names a few effects whose chains should be judged too. Without `has_exact_tails`, float64
    cuts off the largest ratios.
    """

    variances: Array
    beta: Array
    effects: Callable[[], Effects]
    sampler: str
    statistics: dict[str, Any] = field(default_factory=dict)
    watched: list[tuple[str, Array]] = field(default_factory=list)
    cautions: tuple[BvcWarning, ...] = ()
    has_exact_tails: bool = False


def effect_stride(chains: int, draws: int, levels: int, keep_all: bool) -> int:
    """Keep every how many draws of the effects: 0 if too few for quantiles would fit in memory."""
    if keep_all:
        return 1
    room = min(_MOST_KEPT, _MOST_NUMBERS // levels)
    if room < min(FEWEST_FOR_QUANTILES, chains * draws):
        return 0
    return -(-chains * draws // room)


def gather_effects(
    draw: Callable[[int, Array], Array], chains: int, draws: int, levels: int, keep_all: bool, cost: float
) -> Effects:
    """Collect effects from `draw(chain, indices)`, which takes `cost` nanoseconds for each index."""
    stride = effect_stride(chains, draws, levels, keep_all)
    indices = np.arange(0, draws, stride or max(chains * draws // FEWEST_FOR_QUANTILES, 1))
    kept = np.empty((chains, len(indices) if stride else 0, levels))
    sums, step = np.zeros((2, levels)), batch_size(levels, cost)
    for chain, first in itertools.product(range(chains), range(0, len(indices), step)):
        effects = draw(chain, indices[first : first + step])
        sums += (effects.sum(axis=0), (effects**2).sum(axis=0))
        if stride:
            kept[chain, first : first + step] = effects
    return Effects(kept, stride, *moments(sums, chains * len(indices)))


def batch_size(numbers: int, cost: float) -> int:
    """How many items of this size and cost to take at once, for moderate memory and a quick Ctrl-C."""
    return max(int(min(_NUMBERS_AT_ONCE / (numbers + 1), _NANOSECONDS_AT_ONCE / (cost + 1))), 1)


def moments(sums: Array, count: int) -> tuple[Array, Array]:
    """The mean and SD from the sums of values and of their squares."""
    mean = sums[0] / count
    return mean, np.sqrt(np.maximum(sums[1] / count - mean**2, 0.0) * count / max(count - 1, 1))
