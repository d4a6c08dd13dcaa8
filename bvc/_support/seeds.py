"""Seeds. A run without one draws its own and reports it, so that every result can be repeated."""

from __future__ import annotations

import secrets

import numpy as np

from bvc._support.errors import check_count


def chosen_seed(seed: int | None) -> int:
    """The user's seed, checked, or a fresh one."""
    if seed is None:
        return secrets.randbelow(2**31)
    check_count("seed", seed, 0)
    return int(seed)


def seed_sequence(seed: int | None) -> np.random.SeedSequence:
    """The root from which each chain or replicate gets its own stream."""
    return np.random.SeedSequence(chosen_seed(seed))
