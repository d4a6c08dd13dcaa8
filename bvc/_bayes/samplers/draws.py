"""What a sampler is asked for, and what it hands back in the design's scaled units."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bvc._support.arrays import Array

FEWEST_FOR_QUANTILES = 400
_MOST_KEPT = 4_000
_MOST_NUMBERS = 8_000_000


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
    """Draws of the variances (chains, draws, K + 1) and of the coefficients on X (chains, draws, p).

    `effects` is called when they are first needed. `statistics` are a sampler's own, (chains, draws).
    `watched` names a few effects whose chains should be judged too.
    """

    variances: Array
    beta: Array
    effects: Callable[[], Effects]
    sampler: str
    statistics: dict[str, Any] = field(default_factory=dict)
    watched: list[tuple[str, Array]] = field(default_factory=list)


def effect_stride(chains: int, draws: int, levels: int, keep_all: bool) -> int:
    """Keep every how many draws of the effects: 0 if too few for quantiles would fit in memory."""
    if keep_all:
        return 1
    room = min(_MOST_KEPT, _MOST_NUMBERS // levels)
    if room < min(FEWEST_FOR_QUANTILES, chains * draws):
        return 0
    return -(-chains * draws // room)


def gather_effects(
    draw: Callable[[int, int], Array], chains: int, draws: int, levels: int, keep_all: bool
) -> Effects:
    """Collect effects from `draw(chain, index)`, for samplers that have integrated them out."""
    stride = effect_stride(chains, draws, levels, keep_all)
    indices = range(0, draws, stride or max(chains * draws // FEWEST_FOR_QUANTILES, 1))
    kept = np.empty((chains, len(indices) if stride else 0, levels))
    sums = np.zeros((2, levels))
    for chain in range(chains):
        for place, index in enumerate(indices):
            effects = draw(chain, index)
            sums += (effects, effects**2)
            if stride:
                kept[chain, place] = effects
    return Effects(kept, stride, *moments(sums, chains * len(indices)))


def moments(sums: Array, count: int) -> tuple[Array, Array]:
    """The mean and SD from the sums of values and of their squares."""
    mean = sums[0] / count
    return mean, np.sqrt(np.maximum(sums[1] / count - mean**2, 0.0) * count / max(count - 1, 1))
