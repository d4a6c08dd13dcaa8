"""Plain averages of cell means, taken stage by stage, in a complete crossed and nested layout."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bvc._classical.moments.projections import Source, fixed_sources, grouping, random_sources
from bvc._design.record import Design
from bvc._support.arrays import Array, Matrix, indicators
from bvc._support.errors import MethodError


def require_factors_only(design: Design, method: str) -> None:
    """Refuse covariates, which an analysis of cell means cannot remove."""
    if design.coding.binding.covariates:
        raise MethodError(f"{method} analyses cell means and cannot adjust for a covariate. Use henderson3.")


class Hierarchy:
    """Which factors each factor is nested in, and the weights that average over them equally.

    Attributes
    ----------
    parents : for each factor, those that it is nested in, by the formula or in the data
    siblings : for each factor, its number of levels within each cell's parents, (C,)
    weights : each cell's weight in the overall plain average; they add up to 1
    """

    def __init__(self, design: Design, method: str, instead: str) -> None:
        require_factors_only(design, method)
        self.design = design
        self.sources = [*fixed_sources(design), *random_sources(design)]
        above = {name: self._always_with(name) for name in design.factors}
        self.parents: dict[str, frozenset[str]] = {}
        self.siblings: dict[str, Array] = {}
        self.weights = np.ones(len(design.counts))
        for name in design.factors:
            # Factors that only ever appear together act as one; the first stands for them.
            twins = [other for other in design.factors if other in above[name] and name in above[other]]
            if name == twins[0]:
                self.parents[name] = frozenset(above[name] - set(twins))
                levels, parent = self.group(above[name]), self.group(self.parents[name])
                self.siblings[name] = np.bincount(parent.codes[levels.members])[parent.codes]
                self.weights /= self.siblings[name]
        if abs(self.weights.sum() - 1) > 1e-9:
            raise MethodError(f"{method} needs every cell of the crossed factors filled. Use {instead}.")

    def _always_with(self, name: str) -> set[str]:
        holders = [set(source.factors) for source in self.sources if name in source.factors]
        levels = grouping(self.design, (name,))
        in_data = {other for other in self.design.factors if levels.contains(grouping(self.design, (other,)))}
        return set.intersection(*holders) | in_data

    def group(self, factors: Iterable[str]) -> Source:
        """The grouping by these factors."""
        return grouping(self.design, tuple(name for name in self.design.factors if name in set(factors)))

    def averaging(self, source: Source, weights: Array | None = None) -> Matrix:
        """F, such that F' times the reduced rows gives the average cell mean in each level."""
        weights = self.weights if weights is None else weights
        shares = weights / np.bincount(source.codes, weights)[source.codes]
        return indicators(source.codes, source.size, shares / self.design.ones)
