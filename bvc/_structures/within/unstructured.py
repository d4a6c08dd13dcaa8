"""Correlated effects, as in (x|group)."""

from __future__ import annotations

import itertools

from bvc._structures.parameters import Parameter
from bvc._structures.within.base import WithinLevel
from bvc._support.arrays import Array
from bvc._support.covariances import entry_places


class Unstructured(WithinLevel):
    """A variance for each effect, and a covariance for each pair."""

    is_correlated = True

    def parameters(self, term: str) -> tuple[Parameter, ...]:
        return matrix_parameters(self.names, self.labels, term)

    @property
    def places(self) -> Array:
        return entry_places(len(self))


def matrix_parameters(names: tuple[str, ...], labels: tuple[str, ...], owner: str) -> tuple[Parameter, ...]:
    """Those of a covariance matrix among these columns of a term or of the residual."""
    pairs = itertools.combinations(labels, 2)
    return (
        *(Parameter(name, "variance") for name in names),
        *(Parameter(f"{first},{second}|{owner}", "covariance") for first, second in pairs),
    )
