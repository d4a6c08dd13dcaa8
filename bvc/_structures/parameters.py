"""The layout of a model's parameters. Nothing else knows their order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bvc._support import covariances
from bvc._support.arrays import Array


class Parameter(NamedTuple):
    """Its kind gives its bounds, its transform and its unit."""

    name: str
    kind: Literal["variance", "covariance", "correlation", "positive", "real"]


@dataclass(frozen=True)
class Parameters:
    """The variances and covariances of the terms and of the residual, along an array's last axis.

    V is linear in them. Each term, and then the residual, has its variances and after them its covariances.

    Attributes
    ----------
    owned : those of each term, and last the residual's
    unit : a variance of 1 in the model's scaled units, in the user's
    known_residual : the residual variance, which is then the last parameter, if it is held as given
    """

    owned: tuple[tuple[Parameter, ...], ...]
    unit: float = 1.0
    known_residual: float | None = None

    @cached_property
    def of_terms(self) -> tuple[tuple[str, ...], ...]:
        """The names of each term's parameters."""
        return tuple(tuple(each.name for each in of_term) for of_term in self.owned[:-1])

    @cached_property
    def of_residual(self) -> tuple[str, ...]:
        """Those of the residual."""
        return tuple(each.name for each in self.owned[-1])

    @cached_property
    def correlated(self) -> tuple[tuple[int, int], ...]:
        """For each covariance matrix, the place of its first variance and its order."""
        orders = [sum(each.kind == "variance" for each in owned) for owned in self.owned]
        return tuple((self.of_term(k), order) for k, order in enumerate(orders) if order < len(self.owned[k]))

    @cached_property
    def term_names(self) -> tuple[str, ...]:
        """The names of the terms' parameters."""
        return tuple(name for names in self.of_terms for name in names)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """All names, in order."""
        return (*self.term_names, *self.of_residual)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_residual_known(self) -> bool:
        """Whether the last parameter is held."""
        return self.known_residual is not None

    @cached_property
    def estimated(self) -> int:
        """How many are not known. They come first."""
        return len(self) - self.is_residual_known

    @cached_property
    def terms(self) -> slice:
        """Where the terms' parameters are."""
        return slice(0, self.residual)

    @cached_property
    def residual(self) -> int:
        """Where the residual variance is; the first, if there are several."""
        return sum(map(len, self.of_terms))

    def of_term(self, term: int) -> int:
        """Where a term's variance is; the first, if there are several."""
        return sum(map(len, self.owned[:term]))

    @cached_property
    def matrices(self) -> tuple[Array, ...]:
        """For each covariance matrix, the places of its entries, (q, q)."""
        return tuple(first + covariances.entry_places(order) for first, order in self.correlated)

    @cached_property
    def pairs(self) -> Array:
        """For each parameter, the places of the two variances that it lies between, (2, P)."""
        pairs = np.tile(np.arange(len(self)), (2, 1))
        for places in self.matrices:
            first, second = np.triu_indices(len(places), 1)
            pairs[:, places[first, second]] = places[0, 0] + np.array([first, second])
        return pairs

    @cached_property
    def is_variance(self) -> Array:
        """Which parameters are not covariances."""
        return np.array([each.kind == "variance" for owned in self.owned for each in owned])

    @cached_property
    def owners(self) -> Array:
        """The term that each parameter belongs to. The residual counts as one more."""
        return np.repeat(np.arange(len(self.owned)), list(map(len, self.owned)))

    @cached_property
    def is_of_term(self) -> Array:
        """Which parameters are not the residual's."""
        return self.owners < len(self.of_terms)

    @cached_property
    def is_residual_variance(self) -> Array:
        """Which are variances of the residual, estimated or known."""
        return self.is_variance & ~self.is_of_term

    @cached_property
    def components(self) -> Array:
        """The places of the variances that are estimated."""
        return np.flatnonzero(self.is_variance[: self.estimated])

    @cached_property
    def residual_variances(self) -> Array:
        """Those among them that are the residual's."""
        return self.components[self.components >= self.residual]

    def matrix_at(self, place: int) -> Array:
        """The places of the matrix that holds this parameter; (1, 1) for a variance that stands alone."""
        return next((places for places in self.matrices if place in places), np.array([[place]]))

    def only(self, place: int) -> Array:
        """The vector with a 1 at this place."""
        return 1.0 * (np.arange(len(self)) == place)

    def join(self, of_terms: ArrayLike, of_residual: ArrayLike) -> Array:
        """A vector from a value for each term, or one for all, and a value for the residual."""
        of_terms, of_residual = np.asarray(of_terms), np.asarray(of_residual)
        joined = np.empty((*of_terms.shape[:-1], len(self)), dtype=np.result_type(of_terms, of_residual))
        joined[..., self.terms], joined[..., self.residual] = of_terms, of_residual
        return joined

    def truncated(self, estimates: Array) -> Array:
        """With every negative variance, and every negative eigenvalue of a matrix, set to zero."""
        result = np.where(self.is_variance, np.maximum(estimates, 0.0), estimates)
        for places in self.matrices:
            if np.isfinite(estimates[places]).all():
                result[places] = covariances.without_negatives(estimates[places])
        return result

    def from_roots(self, entries: Array) -> Array:
        """From SDs and the entries of Cholesky factors."""
        variances = entries**2
        for places in self.matrices:
            root = np.tril(entries[..., places])
            variances[..., places] = root @ root.swapaxes(-1, -2)
        return variances

    def to_user(self, variances: Array) -> Array:
        """From scaled units to the user's."""
        return variances * self.unit

    def from_user(self, variances: Array) -> Array:
        """From the user's units to scaled ones."""
        return variances / self.unit

    def unconstrain(self, variances: Array) -> Array:
        """The coordinates in which every point is allowed: the logs of the estimated variances, and in the
        place of each covariance the log odds, log((1 + r) / (1 - r)), of a partial correlation r."""
        free = np.log(np.where(self.is_variance, variances, 1.0))[..., : self.estimated]
        for places in self.matrices:
            below = np.tril_indices(len(places), -1)
            partial = covariances.partial_correlations(variances[..., places])
            free[..., places[below]] = 2 * np.arctanh(partial[..., below[0], below[1]])
        return free

    def constrain(self, free: Array) -> Array:
        """The inverse of `unconstrain`."""
        variances = np.exp(free)
        if self.known_residual is not None:
            variances = np.insert(variances, self.estimated, self.known_residual, axis=-1)
        for places in self.matrices:
            sds, log_odds = np.sqrt(variances[..., places.diagonal()]), free[..., places]
            variances[..., places] = covariances.from_partial_correlations(sds, log_odds)
        return variances

    def from_positives(self, positives: Array) -> Array:
        """`constrain`, from the exponentials of the coordinates."""
        is_plain = not self.matrices and self.known_residual is None
        return positives if is_plain else self.constrain(np.log(positives))

    def log_jacobian(self, free: Array) -> Array:
        """The log-determinant of the derivative of `constrain`, up to a constant."""
        total = free[..., self.components].sum(axis=-1)
        for places in self.matrices:
            order, (rows, columns) = len(places), np.tril_indices(len(places), -1)
            halves = free[..., places[rows, columns]] / 2
            total = total + (order - 1) / 2 * free[..., places.diagonal()].sum(axis=-1)
            total = total - np.logaddexp(halves, -halves) @ (order - columns)
        return total
