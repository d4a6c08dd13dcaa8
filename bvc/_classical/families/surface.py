"""The deviance as a smooth function without bounds, of each term's root and of the coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bvc._design.families.rows import event_rows
from bvc._design.families.scales import with_link_variance
from bvc._design.record import Design
from bvc._likelihood.laplace import Integral, integrate, weighted_system_of
from bvc._likelihood.separation import MAX_SEPARABLE, separation_of
from bvc._likelihood.weighted_system import WeightedSystem
from bvc._support.arrays import Array, dense
from bvc._support.errors import MethodError

_FIRST_SD = 0.7


@dataclass(frozen=True)
class Restriction:
    """What is held at zero: a variance or a covariance, by its place, or some named coefficients."""

    place: int | None = None
    coefficients: tuple[int, ...] = ()


class Surface:
    """The deviance as a function of a point: the free entries of the roots, and then the free coefficients.

    Attributes
    ----------
    roots : the number of the first kind
    system : None without a random term
    """

    def __init__(self, design: Design, nodes: int, restriction: Restriction) -> None:
        if design.fixed.rank > MAX_SEPARABLE:
            raise MethodError(
                f"The classical fit of a {design.law.title} response is limited to {MAX_SEPARABLE:,} "
                f"coefficients, and this model has {design.fixed.rank:,}. Make a factor with many levels a "
                "random term, or use the posterior."
            )
        self.design, self.nodes, self.rows = design, nodes, event_rows(design)
        # In these units a coefficient of 1 moves eta by about 1.
        span = np.sqrt(design.n) * sparse.eye_array(design.fixed.rank, format="csr")
        if restriction.coefficients:
            held = dense(design.fixed.to_raw)[list(restriction.coefficients)]
            span = span @ np.linalg.qr(held.T, mode="complete")[0][:, len(held) :]
        self._columns, self._to_named = self.rows.basis @ span, dense(design.fixed.to_raw @ span)
        self._totals, self.separation = self._columns.T, separation_of(self.rows, self._columns)
        self._offset = self.rows.offset + self._columns @ self.separation.far
        self._is_free = np.ones(design.parameters.estimated, dtype=bool)
        self._turns: dict[int, Array] = {}
        if restriction.place is not None:
            self._hold(restriction.place)
        self.roots = int(self._is_free.sum())
        self.system = None
        if design.terms:
            self.system = (
                WeightedSystem(design, turns=self._turns) if self._turns else weighted_system_of(design)
            )
        self._unknowns = np.zeros(self.system.size if self.system else 0)
        information = self.rows.law.curvatures(
            self.fixed_part(self.start), self.rows.events, self.rows.trials
        )
        self._least_sd = 1 / np.sqrt(1 + information.expected.sum())

    def _hold(self, place: int) -> None:
        """Within a matrix, turn the term's columns so that the restriction holds entries of its root at 0."""
        parameters, places = self.design.parameters, self.design.parameters.matrix_at(place)
        if len(places) == 1:
            self._is_free[place] = False
            return
        index = next(k for k in range(len(self.design.terms)) if parameters.of_term(k) == places[0, 0])
        first, second = parameters.pairs[:, place] - places[0, 0]
        others = [column for column in range(len(places)) if column not in (first, second)]
        columns = np.linalg.inv(self.design.terms[index].within.to_formula)
        if first == second:
            self._is_free[places[-1]], self._turns[index] = (
                False,
                np.linalg.qr(columns[:, [*others, first]])[0],
            )
        else:
            columns = columns[:, [first, second, *others]]
            self._is_free[places[1, 0]], self._turns[index] = False, columns / np.linalg.norm(columns, axis=0)

    @property
    def is_diagonal(self) -> Array:
        """Which coordinates lie on the diagonal of a root."""
        is_variance = self.design.parameters.is_variance[: len(self._is_free)]
        return np.pad(is_variance[self._is_free], (0, len(self.separation.start)))

    @property
    def start(self) -> Array:
        """A point to search from."""
        return np.append(_FIRST_SD * self.is_diagonal[: self.roots], self.separation.start)

    @property
    def width(self) -> int:
        """The order of the largest dense matrix."""
        return self.system.analysis.width if self.system else 0

    def step_sizes(self, point: Array) -> Array:
        """A step in each coordinate that is small beside the scale on which the deviance bends."""
        sizes = np.full(len(point), 0.1)
        sizes[: self.roots] = np.maximum(np.abs(point[: self.roots]), self._least_sd)
        return 1e-4 * sizes

    def _lower(self, points: Array) -> Array:
        entries = np.zeros((*points.shape[:-1], len(self.design.parameters)))
        entries[..., self.design.parameters.terms][..., self._is_free] = points[..., : self.roots]
        return entries

    def fixed_part(self, point: Array) -> Array:
        """That of each distinct row's eta."""
        return self._offset + self._columns @ (self.separation.free @ point[self.roots :])

    def coefficients(self, points: Array) -> Array:
        """The named ones. Those that run off have large values that fit their rows."""
        return (self.separation.far + points[..., self.roots :] @ self.separation.free.T) @ self._to_named.T

    @property
    def coefficient_slopes(self) -> Array:
        """The derivatives of `coefficients`."""
        return np.pad(self._to_named @ self.separation.free, ((0, 0), (self.roots, 0)))

    @property
    def lost_coefficients(self) -> Array:
        """The directions in which the named coefficients are not determined, one in each column."""
        return self._to_named @ self.separation.lost

    @cached_property
    def runaways(self) -> Array:
        """As `Separation.runaways`."""
        return self.separation.runaways(self._to_named)

    def variances(self, points: Array) -> Array:
        """The working parameters, with the link's variance."""
        turns = {self.design.parameters.of_term(index): turn for index, turn in self._turns.items()}
        variances = self.design.parameters.from_roots(self._lower(points), turns)
        return with_link_variance(self.design, variances, self.coefficients(points))

    def root(self, point: Array) -> Array:
        """The entries of T, as `WeightedSystem` takes them."""
        return np.append(self._lower(point), 1.0)

    def integral(self, point: Array, nodes: int | None = None) -> Integral:
        """The deviance, with its derivatives in T and the mode of the effects."""
        arguments = (self.root(point), self.fixed_part(point), self._unknowns, nodes or self.nodes)
        found = integrate(self.design, self.system, *arguments)
        if found.mode is not None:
            self._unknowns = found.mode.unknowns
        return found

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The deviance and its gradient."""
        try:
            found = self.integral(point)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(point))
        by_beta = self.separation.free.T @ (self._totals @ found.by_row)
        return found.deviance, np.append(found.by_root[: len(self._is_free)][self._is_free], by_beta)
