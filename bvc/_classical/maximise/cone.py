"""The values of a likelihood that are allowed, and coordinates about one such point.

A variance is not negative, and a covariance matrix has no negative eigenvalue. About a point, a matrix moves
in its eigenvalues, which have bounds, and by turning its axes, which has none. So a step that stops at a
bound ends exactly on the boundary, and the next one can follow it or leave it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bvc._likelihood.objective import Likelihood
from bvc._likelihood.projection import residual_floors
from bvc._support.arrays import Array

_ROUNDING = 1e-13
# In one step a residual variance keeps at least this much of itself, since the equations divide by it.
_KEPT = 0.01


@dataclass(frozen=True, eq=False)
class Cone:
    """The variances that stand `alone`, and matrices whose range lies in the span of their `bases`.

    Any values after the parameters are reals, which have no bounds.

    Attributes
    ----------
    floors : the least value of each variance, and of a matrix's eigenvalues at its first place, (P,)
    held : the value of each parameter that does not move, and 0 for the others, (P,)
    """

    alone: Array
    matrices: tuple[Array, ...]
    bases: tuple[Array, ...]
    floors: Array
    held: Array
    residual: int

    @classmethod
    def of(cls, likelihood: Likelihood) -> Cone:
        """All that it allows."""
        design = likelihood.design
        parameters = design.parameters
        floors, held = np.zeros((2, len(parameters)))
        floors[parameters.residual_variances] = residual_floors(design)[: len(parameters.residual_variances)]
        held[parameters.estimated :] = design.groups.known or 0.0
        alone = np.array(
            [place for place in parameters.components if len(parameters.matrix_at(place)) == 1], int
        )
        bases = tuple(np.eye(len(places)) for places in parameters.matrices)
        return cls(alone, parameters.matrices, bases, floors, held, parameters.residual)

    @property
    def parameters(self) -> int:
        """Their number."""
        return len(self.held)

    def holding(self, place: int, value: float) -> Cone:
        """The part on which a variance that stands alone has this value."""
        held = np.where(np.arange(self.parameters) == place, value, self.held)
        return replace(self, alone=self.alone[self.alone != place], held=held)

    def without(self, form: Array) -> Cone:
        """The part on which a term's variance, `form` @ parameters, is zero."""
        bases = []
        for places, basis in zip(self.matrices, self.bases, strict=True):
            values, vectors = np.linalg.eigh(basis.T @ _as_matrix(form, places) @ basis)
            bases.append(basis @ vectors[:, values <= _ROUNDING * values.max(initial=0.0)])
        return replace(self, alone=self.alone[form[self.alone] == 0], bases=tuple(bases))

    def nearest(self, variances: Array) -> Array:
        """A point of the cone near these parameters."""
        result = np.append(self.held, variances[self.parameters :])
        result[self.alone] = np.maximum(variances[self.alone], self.floors[self.alone])
        for places, basis in zip(self.matrices, self.bases, strict=True):
            values, vectors = np.linalg.eigh(basis.T @ variances[places] @ basis)
            axes = basis @ vectors
            result[places] = (axes * np.maximum(values, self.floors[places[0, 0]])) @ axes.T
        return result

    def lowered(self, variances: Array) -> Array:
        """The parameters, with what stands at a floor set to zero."""
        result = variances.copy()
        result[self.alone[variances[self.alone] <= self.floors[self.alone] * (1 + 1e-6)]] = 0.0
        for places in self.matrices:
            values, vectors = np.linalg.eigh(variances[places])
            if values[0] <= (floor := self.floors[places[0, 0]] * (1 + 1e-6)) and floor:
                result[places] = (vectors * np.where(values <= floor, 0.0, values)) @ vectors.T
        return result


def _as_matrix(form: Array, places: Array) -> Array:
    """W, such that the form's part at these places is tr(W G)."""
    return form[places] * (1 + np.eye(len(places))) / 2


@dataclass(frozen=True, eq=False)
class _Axes:
    """One matrix about a point: its eigenvectors and values above the floor, largest first, and its turns."""

    places: Array
    vectors: Array
    values: Array
    floor: float
    turns: tuple[Array, Array]
    first_value: int
    first_turn: int


class Chart:
    """Coordinates that are zero at a point: the reals and turns, and then the variances and eigenvalues.

    Attributes
    ----------
    directions : the derivative of the parameters in the coordinates, (P, m)
    turns : the number of coordinates that have no bound
    heights : how far each of the others lies above its floor
    room : how far it may fall in one step
    bending : what the curvature of the turns adds to the Hessian of a function with this gradient
    """

    def __init__(self, cone: Cone, variances: Array, gradient: Array) -> None:
        self.cone, self.variances, self._axes = cone, variances, list[_Axes]()
        unit = np.eye(len(variances))
        turning, stretching = list(unit[cone.parameters :]), list(unit[cone.alone])
        bending = [0.0] * len(turning)
        heights, owners = list(variances[cone.alone] - cone.floors[cone.alone]), list(cone.alone)
        for places, basis in zip(cone.matrices, cone.bases, strict=True):
            floor, slopes = cone.floors[places[0, 0]], _as_matrix(gradient, places)
            values, vectors = _eigenaxes(variances[places], basis, floor, slopes)
            count, positive = len(values), int(np.count_nonzero(values))
            pairs = [(later, earlier) for earlier in range(positive) for later in range(earlier + 1, count)]
            later, earlier = np.array(pairs, dtype=int).reshape(-1, 2).T
            self._axes.append(
                _Axes(places, vectors, values, floor, (later, earlier), len(heights), len(turning))
            )
            products = np.zeros((count, count, len(variances)))
            products[:, :, places] = _symmetric_products(vectors)
            turning += list(2 * products[later, earlier])
            stretching += list(products[np.arange(count), np.arange(count)])
            heights, owners = heights + list(values), owners + [places[0, 0]] * count
            # A turn c of axis a towards b adds c^2 / value_a along b, which costs where the slope is upward.
            upward = np.maximum(np.einsum("ia,ij,ja->a", vectors, slopes, vectors), 0.0)
            bending += list(2 * upward[later] / values[earlier])
        self.directions = np.array(turning + stretching).reshape(-1, len(variances)).T
        self.turns = len(turning)
        self.heights, self.bending = np.maximum(heights, 0.0), np.append(bending, np.zeros(len(heights)))
        is_high_residual = (np.array(owners) >= cone.residual) & (
            _KEPT * self.heights > cone.floors[np.array(owners, int)]
        )
        self.room = self.heights * (1 - _KEPT * is_high_residual)

    @property
    def is_inside(self) -> Array:
        """Which coordinates can move both ways."""
        return np.append(np.ones(self.turns, dtype=bool), self.heights > 0)

    def straight(self, step: Array) -> Array | None:
        """The end of a straight step, if that lies well inside the cone."""
        if not (step[self.turns :] > -self.room).all():
            return None
        end = self.variances + self.directions @ step
        for axes in self._axes:
            least = axes.floor + _KEPT * axes.values * (axes.places[0, 0] >= self.cone.residual)
            if (
                len(least)
                and linalg.lapack.dpotrf(axes.vectors.T @ end[axes.places] @ axes.vectors - np.diag(least))[1]
            ):
                return None
        return end

    def curved(self, step: Array) -> Array:
        """The end of a step within the bounds, which always lies in the cone."""
        cone = self.cone
        end = self.variances.copy()
        heights = np.maximum(self.heights + step[self.turns :], 0.0)
        end[cone.parameters :] += step[: len(end) - cone.parameters]
        end[cone.alone] = cone.floors[cone.alone] + heights[: len(cone.alone)]
        for axes in self._axes:
            count, (later, earlier) = len(axes.values), axes.turns
            values, lower = heights[axes.first_value :][:count], np.eye(count)
            lower[later, earlier] = (
                step[axes.first_turn :][: len(later)] / np.maximum(values, axes.values)[earlier]
            )
            turned = axes.vectors @ lower
            end[axes.places] = (turned * values) @ turned.T + axes.floor * np.eye(len(axes.places))
        return end


def _eigenaxes(matrix: Array, basis: Array, floor: float, slopes: Array) -> tuple[Array, Array]:
    """Where the values are zero any axes would do; those of the slopes show whether a way leads down."""
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    values, vectors = values[::-1] - floor, basis @ vectors[:, ::-1]
    is_zero = values <= _ROUNDING * values.max(initial=0.0) + 1e-6 * floor
    if is_zero.sum() > 1:
        flat = vectors[:, is_zero]
        vectors[:, is_zero] = flat @ np.linalg.eigh(flat.T @ slopes @ flat)[1]
    return values * ~is_zero, vectors


def _symmetric_products(vectors: Array) -> Array:
    """(v_a v_b' + v_b v_a') / 2 for each a and b."""
    outer = vectors.T[:, None, :, None] * vectors.T[None, :, None, :]
    return (outer + outer.swapaxes(0, 1)) / 2
