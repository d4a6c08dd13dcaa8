"""The free coordinates of the variances and correlations, and the prior's density in them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bvc._bayes.priors.density import Density, MatrixPrior
from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array


class Coordinates:
    """Those of `Parameters.unconstrain`, less their values at the start.

    They are taken of the matrices that the prior is on. Where one of that prior's variances nears zero, the
    working matrix's coordinates would have a funnel. A variance with a hard limit has the log odds of its
    share of that limit instead of its log, so that the sampler meets no wall.

    Attributes
    ----------
    parameters, density, start : all in the prior's own terms
    to_working : the map back from those, or None if they are the working ones
    """

    def __init__(self, parameters: Parameters, density: Density, start: Array) -> None:
        start = density.inside(parameters, start)
        self.parameters, self.density, self.start, basis = parameters, density, start, density.basis
        self.to_working: Array | None = None
        if basis is not None and parameters.matrices and not density.is_reference:
            self.start, self.to_working = basis @ start, np.linalg.inv(basis)
            if parameters.is_residual_known:
                self.parameters = replace(parameters, known_residual=float(self.start[parameters.residual]))
            matrices = tuple(_in_own_terms(matrix, basis) for matrix in density.matrices)
            earlier = density.earlier and replace(
                density.earlier, to_earlier=density.earlier.to_earlier @ self.to_working
            )
            self.density = replace(density, basis=np.eye(len(basis)), matrices=matrices, earlier=earlier)
        self.origin = self.parameters.unconstrain(self.start)
        walls = np.reshape(self.density.walls, (-1, len(parameters)))
        self._bounded, self._shares = walls.argmax(axis=1), walls @ self.start
        self._log_odds = special.logit(self._shares)

    @property
    def name(self) -> str:
        """That of the free variable."""
        return "unconstrained" if self.parameters.matrices else "log_variance"

    def working_draws(self, free: Array) -> Array:
        """The working parameters (..., P) in scaled units, with a known residual appended."""
        shifts, at = np.array(free), (..., self._bounded)
        shifts[at] = special.log_expit(shifts[at] + self._log_odds) - np.log(self._shares)
        values = self.parameters.constrain(self.origin + shifts)
        return values if self.to_working is None else values @ self.to_working.T

    def working(self, free: Any) -> Any:
        """The same for one point, as a tensor."""
        values = self._values(self._shifts(free))
        return values if self.to_working is None else (self.to_working * values).sum(axis=-1)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        """From a proper prior."""
        free = self.parameters.unconstrain(self.density.draw(self.parameters, rng, size)) - self.origin
        at = (..., self._bounded)
        free[at] = special.logit(self._shares * np.exp(free[at])) - self._log_odds
        return free

    def log_prior(self, free: Any) -> Any:
        """The log density of the parameters, up to a constant and without the Jacobian."""
        free = self._shifts(free)
        total = self.density.smooth.of_summands(self._values(free), pt.log)
        if self.density.earlier:
            from bvc._bayes.pymc.operations import LogDensity  # it loads PyTensor's numba back end

            total += LogDensity(self._log_earlier, len(self.parameters))(self._values(free))[0]
        for places, _, determinant, scale_root, _ in self.density.matrices:
            if determinant:
                logs, below = self.origin + free, places[np.tril_indices(len(places), -1)]
                total += determinant * (logs[places.diagonal()].sum() + _log_remainders(logs)[below].sum())
            if scale_root is not None:
                total -= _whitened_squares(self._root(free, places), scale_root) / 2
        return total

    def _log_earlier(self, values: Array) -> tuple[float, Array]:
        assert self.density.earlier is not None
        deviance, gradient, _ = self.density.earlier.point(values)
        return -deviance / 2, -gradient / 2

    def log_jacobian(self, free: Any) -> Any:
        """As `Parameters.log_jacobian`."""
        if not len(self._bounded):
            return self._log_jacobian(free)
        return (
            self._log_jacobian(self._shifts(free)) - pt.softplus(free[self._bounded] + self._log_odds).sum()
        )

    def _shifts(self, free: Any) -> Any:
        """How far the coordinates of `Parameters.unconstrain` lie from the start."""
        if not len(self._bounded):
            return free
        log_shares = -pt.softplus(-(free[self._bounded] + self._log_odds))
        return pt.set_subtensor(free[self._bounded], log_shares - np.log(self._shares))

    def _log_jacobian(self, free: Any) -> Any:
        if not self.parameters.matrices:
            return free.sum(axis=-1)
        of_logs, of_remainders = 1.0 * self.parameters.is_variance[: len(self.origin)], 0.0 * self.origin
        for places in self.parameters.matrices:
            rows, columns = np.tril_indices(len(places), -1)
            of_logs[places.diagonal()] += (len(places) - 1) / 2
            of_remainders[places[rows, columns]] = (len(places) - columns) / 2
        return pt.sum(of_logs * free + of_remainders * _log_remainders(self.origin + free))

    def _values(self, free: Any) -> Any:
        parameters = self.parameters
        values = self.start[: parameters.estimated] * pt.exp(free)
        for places in parameters.matrices:
            root, (rows, columns) = self._root(free, places), np.triu_indices(len(places), 1)
            covariances = (root[rows] * root[columns]).sum(axis=1)
            values = pt.set_subtensor(values[places[0, 1] : places.max() + 1], covariances)
        return (
            pt.concatenate([values, self.start[parameters.estimated :]])
            if parameters.is_residual_known
            else values
        )

    def _root(self, free: Any, places: Array) -> Any:
        """Cholesky's factor. An entry is its partial correlation times what earlier ones left of the SD."""
        logs, below = self.origin + free, np.tri(len(places), k=-1)
        earlier = (entries(_log_remainders(logs), places) * below)[:, None, :] * below
        left = pt.exp((logs[places.diagonal()][:, None] + earlier.sum(axis=-1)) / 2)
        return left * (pt.tanh(entries(logs, places) / 2) * below + np.eye(len(places)))


def entries(vector: Any, places: Array) -> Any:
    """vector[places]. PyTensor has compiled code for the gradient of this only if the index is flat."""
    return vector[places.ravel()].reshape(places.shape)


def _in_own_terms(matrix: MatrixPrior, basis: Array) -> MatrixPrior:
    """There an inverse Wishart distribution has a diagonal scale."""
    if matrix.scale_root is None:
        return matrix
    scale = np.zeros(len(basis))
    scale[matrix.places] = matrix.scale_root @ matrix.scale_root.T
    return matrix._replace(scale_root=np.diag(np.sqrt(basis[matrix.places.diagonal()] @ scale)))


def _log_remainders(log_odds: Any) -> Any:
    """log(1 - r^2)."""
    return np.log(4.0) - pt.softplus(log_odds) - pt.softplus(-log_odds)


def _whitened_squares(lower: Any, columns: Array) -> Any:
    """The sum of the squares of lower^-1 columns. Substitution, written out, never raises."""
    rest, total = columns, 0.0
    for row in range(len(columns)):
        solved = rest[row] / lower[row, row]
        rest, total = rest - lower[:, row, None] * solved, total + pt.sum(solved**2)
    return total
