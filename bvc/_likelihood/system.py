"""The mixed-model equations of any design, in the form that the solver takes.

The unknowns stand for the terms' effects and the coefficients, whose columns are M = [Z X]. With the
residual's R^-1 = sum_j w_j A_j, and the T and d of `shear`, the matrix is

    C = T' M' R^-1 M T + diag(1 / d) + the precisions of scaled terms and of a prior on the coefficients.

Every entry is a sum of fixed numbers times a product of three: a weight w_j and two entries of T. Those
products are the solver's coefficients. The weights, too, end with a 1, which the precisions take.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._likelihood.bases import Bases
from bvc._likelihood.shear import Shear, with_one
from bvc._solver.factored import Factored
from bvc._structures.covariances.residual import ResidualCovariance, Sides, Strata
from bvc._support.arrays import Array, Matrix, indicators, nonzero_entries, side_by_side


@dataclass(frozen=True, eq=False)
class CoefficientRows:
    """A normal prior on the coefficients, as extra observations: rows @ (beta - centre) ~ N(values, I).

    `places` says which of the named coefficients each row is about.
    """

    places: Array
    rows: Matrix
    values: Array
    centre: Array


@dataclass(frozen=True, eq=False)
class System:
    """All that depends on neither the parameters nor the response.

    Attributes
    ----------
    fixed : the unknowns that are coefficients
    prior_rows : the rows of a prior on them, over all unknowns
    products : for each coefficient, its place among the weights and its two in `factors`, (3, J)
    shape : the number of weights and, twice, of `factors`
    layout : the solver's, for exact or for iterative factors
    log_prior_determinant : what the scaled terms' covariances among levels add to log |V|
    """

    residual: ResidualCovariance
    shear: Shear
    bases: Bases
    fixed: slice
    prior_rows: Matrix | None
    products: Array
    shape: tuple[int, int, int]
    layout: _solver.Analysis | _solver.Crossing
    log_prior_determinant: float

    @property
    def spans(self) -> dict[int, slice]:
        """The unknowns of each term but the leaves."""
        return self.shear.spans

    @property
    def analysis(self) -> _solver.Analysis:
        """The layout of equations that are factored exactly, as a sampler's are."""
        assert isinstance(self.layout, _solver.Analysis)
        return self.layout

    def factor(self, coefficients: Array, factors: Array, probes: range) -> Factored:
        """Only iterative equations need `probes`."""
        if isinstance(self.layout, _solver.Analysis):
            return _solver.Factorisation(self.layout, coefficients, factors)
        return _solver.IterativeFactorisation(self.layout, coefficients, factors, probes)

    @property
    def strata(self) -> Strata:
        """The residual of equations that a sampler draws from."""
        assert isinstance(self.residual, Strata)
        return self.residual

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of a factorisation and a solve."""
        return self.layout.cost + self.bases.cost

    @cached_property
    def gatherers(self) -> list[Matrix]:
        """For each row of `products`, the matrix that sums over the coefficients with the same place."""
        return [side_by_side([indicators(*each)]) for each in zip(self.products, self.shape, strict=True)]

    def coefficients(self, weights: Array, factors: Array) -> Array:
        """The solver's."""
        if self.shear.is_identity:
            return with_one(weights)
        (weight, first, second), entries = self.products, self.shear.entries(factors)
        return with_one(weights)[..., weight] * entries[..., first] * entries[..., second]

    def right_sides(self, response: Array, pure_ss: float, prior_values: Array | None = None) -> Matrix:
        """Each coefficient's part of T' M' R^-1 y, and last of y' R^-1 y; sparse, (J, unknowns + 1)."""
        sides, size = self.strata.sides(response), self.analysis.size
        if self.bases.runs:
            shape = (self.shape[0], self.residual.columns.shape[1] + 1)
            totals = sparse.coo_array((sides.values, (sides.numbers, sides.columns)), shape).toarray().T
            sides = Sides(*nonzero_entries(np.vstack([self.bases.to_unknowns(totals[:-1]), totals[-1]]).T))
        parts = [sides, ([0], [size], [pure_ss]), *self.prior_sides(prior_values)]
        products, targets, values = self.sheared(Sides(*map(np.concatenate, zip(*parts, strict=True))))
        matrix = sparse.csr_array((values, (products, targets)), shape=(self.products.shape[1], size + 1))
        matrix.eliminate_zeros()
        return matrix

    def prior_sides(self, values: Array | None) -> list[Sides]:
        """Those of the prior's rows, if they have values."""
        if self.prior_rows is None or values is None:
            return []
        columns = np.arange(self.fixed.start, self.analysis.size + 1)
        totals = np.append(self.prior_rows.T @ values, values @ values)[columns]
        return [Sides(np.full(len(columns), self.residual.count), columns, totals)]

    def sheared(self, sides: Sides) -> Sides:
        """From weights and effects to the solver's coefficients and unknowns."""
        if self.shear.is_identity:
            return sides
        one, is_square = self.shape[1] - 1, sides.columns == self.analysis.size
        totals, squares = np.flatnonzero(~is_square), np.flatnonzero(is_square)
        owners, entries = self.shear.entries_of(sides.columns[totals])
        sources = np.append(totals[owners], squares)
        places = np.append(self.shear.places[entries], np.full(len(squares), one))
        wanted = np.ravel_multi_index((sides.numbers[sources], places, np.full(len(places), one)), self.shape)
        products = np.searchsorted(np.ravel_multi_index(tuple(self.products), self.shape), wanted)
        return Sides(
            products, np.append(self.shear.targets[entries], sides.columns[squares]), sides.values[sources]
        )
