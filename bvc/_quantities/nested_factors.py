"""Fixed factors that are nested in others, and the grid on which a marginal mean averages over them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bvc._design.record import Design
from bvc._support.arrays import Array

_POINT, _WEIGHT = 0, 1  # column labels that no factor can have


def parents_of_factors(design: Design) -> dict[str, list[str]]:
    """For each nested fixed factor, those that it lies in.

    A factor lies in another if each of its levels meets only one of the other's, or if the formula has it
    only together with the other, as a/b has.
    """
    names = list(dict.fromkeys(part.expression.value for part in design.coding.factors))
    terms = [
        {part.expression.value for part in term if part in design.coding.factors}
        for term in design.formula.fixed
    ]

    def by_labels(child: str, parent: str) -> bool:
        inner, outer = design.factors[child], design.factors[parent]
        one_parent = np.zeros(len(inner.labels), dtype=int)
        one_parent[inner.codes] = outer.codes
        return len(inner.labels) > len(outer.labels) and np.array_equal(one_parent[inner.codes], outer.codes)

    def by_formula(child: str, parent: str) -> bool:
        is_always_with = all(parent in term for term in terms if child in term)
        return is_always_with and any(parent in term and child not in term for term in terms)

    parents = {
        child: [
            parent
            for parent in names
            if by_labels(child, parent) or (by_formula(child, parent) and not by_labels(parent, child))
        ]
        for child in names
    }
    return {child: outer for child, outer in parents.items() if outer}


@dataclass(frozen=True, eq=False)
class NestedGrid:
    """Combinations of the nested factors and their parents, which are the points that the means average.

    Attributes
    ----------
    codes : each factor's level at each point
    weights : each point's weight in its set; the weights of a set add up to 1
    set_of_point, set_of_mean : a set holds the points that agree with a mean's own levels
    """

    codes: dict[str, Array]
    weights: Array
    set_of_point: Array
    set_of_mean: Array

    def share_with(self, levels: dict[str, int]) -> Array | float:
        """For each mean, the weight of its points that have these levels. Other factors are ignored."""
        matches = [self.codes[name] == code for name, code in levels.items() if name in self.codes]
        if not matches:
            return 1.0
        weights = self.weights * np.all(matches, axis=0)
        return np.bincount(self.set_of_point, weights, self.set_of_mean.max() + 1)[self.set_of_mean]


def nested_grid(design: Design, parents: dict[str, list[str]], means: dict[str, Array]) -> NestedGrid:
    """Parents count equally, and so do the levels within one. `means` holds each mean's own levels."""
    if not parents:
        return NestedGrid({}, *np.empty((3, 0)))
    waiting = list(dict.fromkeys([*(name for outer in parents.values() for name in outer), *parents]))
    cells = pd.DataFrame({name: design.factors[name].codes for name in waiting})
    grid = pd.DataFrame({_WEIGHT: [1.0]})
    while waiting:
        name = min(waiting, key=lambda factor: len(set(parents.get(factor, ())).intersection(waiting)))
        waiting.remove(name)
        above = [parent for parent in parents.get(name, ()) if parent in grid]
        levels = cells[[*above, name]].drop_duplicates()
        grid[_POINT] = np.arange(len(grid))
        grid = grid.merge(levels, "left", above) if above else grid.merge(levels, "cross")
        # Parents that never meet get an arbitrary level, and their mean is then found not to be estimable.
        grid[name] = grid[name].fillna(0).astype(int)
        grid[_WEIGHT] /= grid.groupby(_POINT)[_WEIGHT].transform("size")
    count = max(map(len, means.values()), default=1)
    keys = np.zeros(len(grid) + count, dtype=int)
    for name in means.keys() & set(cells):
        keys = keys * len(design.factors[name].labels) + np.append(grid[name], means[name])
    set_of_point, set_of_mean = np.split(np.unique(keys, return_inverse=True)[1], [len(grid)])
    weights = grid[_WEIGHT].to_numpy()
    return NestedGrid(
        codes={name: grid[name].to_numpy() for name in cells},
        weights=weights / np.bincount(set_of_point, weights)[set_of_point],
        set_of_point=set_of_point,
        set_of_mean=set_of_mean,
    )
