"""Single values of a normal response."""

from __future__ import annotations

import numpy as np

from bvc._bayes.leaving_out.columns import value_columns
from bvc._bayes.leaving_out.equations import Observed, Pairs, RowSystem, Solved, whitening
from bvc._design.record import Design
from bvc._design.rows.observations import require_rows
from bvc._likelihood.projection import residual_floors
from bvc._support.arrays import Array, group_rows


class NormalValues(Observed):
    """Rows with the same residual group and the same traits form a *stratum*, which has one inverse R."""

    cost, sweeps, has_scatter = 30.0, 0, True

    def __init__(self, design: Design, is_kept: Array) -> None:
        columns, rows, traits = value_columns(design), require_rows(design), len(design.traits)
        kept = np.flatnonzero(is_kept[columns.row])
        self.design, self._terms = design, columns.terms
        self.matrix, self.row, self.trait = columns.matrix[kept], columns.row[kept], columns.trait[kept]
        values = rows.response.reshape(len(is_kept), traits)[self.row, self.trait]
        self._response = ((values - columns.known[kept]) / design.scale)[:, None]

        has = rows.has_trait
        groups, group = self._terms.residual_covariances(design, np.ones((len(design.parameters), 1)))
        stratum, members = group_rows([group, *has.T], [len(groups), *[2] * traits], len(has))
        self._stratum, self._groups, self._has = stratum[self.row], group[members], has[members]
        self.count = len(members) * traits**2

        first = np.arange(len(kept)).repeat(2 * traits - 1)
        second = first + np.tile(np.arange(1 - traits, traits), len(kept))
        is_pair = np.append(self.row, -1)[np.clip(second, -1, len(kept))] == self.row[first]
        first, second = first[is_pair], second[is_pair]
        number = (self._stratum[first] * traits + self.trait[first]) * traits + self.trait[second]
        factors = np.ones(len(kept)) if rows.weights is None else rows.weights[self.row]
        self.pairs = Pairs(first, second, number, factors[first])
        self._constants = np.log(2 * np.pi * design.scale**2 / factors)[:, None]

    def solve(self, equations: RowSystem, variances: Array, wants_inverse: bool) -> tuple[Solved, Array]:
        design, has, floors = self.design, self._has, residual_floors(self.design)
        places = design.parameters.residual_variances
        if len(places) and floors.any():
            variances = variances.copy()
            variances[:, places] = np.maximum(variances[:, places], floors)
        matrices = self._terms.residual_covariances(design, variances.T)[0][self._groups]
        # A trait that a stratum lacks gets a variance of 1, and no covariance.
        is_observed = (has[:, :, None] & has[:, None, :])[:, None]
        whitener, log_determinants = whitening(np.where(is_observed, matrices, np.eye(has.shape[1])))
        weights = np.einsum("gsca,gscb->gabs", whitener, whitener).reshape(self.count, -1)
        solved = equations.solve(variances, weights, self._response, wants_inverse)
        heights = (log_determinants / has.sum(axis=1, keepdims=True))[self._stratum]
        heights += self._constants
        heights += solved.residuals * solved.scores
        heights *= -0.5
        return solved, heights

    def single_rows(self, equations: RowSystem, solved: Solved, heights: Array) -> Array:
        weights = solved.weights[self.pairs.number] * self.pairs.factor[:, None]
        return heights + equations.beyond_heights(solved, weights, equations.spreads(solved))
