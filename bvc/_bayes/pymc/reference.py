"""The reference prior of a structured model. Its gradient needs third traces, which the solver lacks."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from bvc._bayes.pymc.operations import LogDensity
from bvc._design.record import Design
from bvc._support.arrays import Array, Matrix, dense
from bvc._support.errors import MethodError
from bvc._support.subspaces import whitening

_MOST_NUMBERS = 5e7


class DenseReference:
    """The error contrasts, in independent blocks whose covariance is sum_k s_k V_k.

    One block holds those that Z reaches. Each residual group has another, once for each of its other rows.

    Attributes
    ----------
    blocks : how often each occurs, and its V_k, (P, m, m)
    """

    def __init__(self, design: Design) -> None:
        self.parameters, groups = design.parameters, design.groups
        rotation, ranks = _rotation(design)
        if len(self.parameters) * rotation.shape[1] ** 2 > _MOST_NUMBERS:
            raise MethodError(
                f"In PyMC, Reference() would need {len(self.parameters)} dense matrices of order "
                f"{rotation.shape[1]:,} at every step. Use method='gibbs', or BoxTiao(), which is close."
            )
        fixed = dense(rotation.T @ design.fixed.basis @ design.fixed.whitener)
        contrasts = np.linalg.qr(fixed, mode="complete")[0][:, design.fixed.rank :]
        self.blocks = [(1.0, contrasts.T @ _patterns(design, rotation) @ contrasts)]
        numbers = np.arange(len(self.parameters))[:, None, None] - self.parameters.residual
        for places, left in zip(groups.places, groups.counts - ranks, strict=True):
            has = places.diagonal() >= 0
            self.blocks += [(left, 1.0 * (places[np.ix_(has, has)] == numbers))] if left else []

    def log_reference(self, variances: Any) -> Any:
        """Half the log-determinant of S, S_kl = tr(P V_k P V_l)."""
        return LogDensity(self._log_reference, len(self.parameters))(variances)[0]

    def _log_reference(self, variances: Array) -> tuple[float, Array]:
        """Its derivative in s_m is minus the sum over k and l of (S^-1)_kl tr(P V_k P V_l P V_m)."""
        count, whitened = self.parameters.estimated, []
        for copies, patterns in self.blocks:
            whitener = np.linalg.inv(np.linalg.cholesky(np.tensordot(variances, patterns, axes=1)))
            whitened.append((copies, whitener @ patterns[:count] @ whitener.T))
        traces = sum(copies * np.tensordot(each, each, axes=((1, 2), (1, 2))) for copies, each in whitened)
        lower, gradient = np.linalg.cholesky(traces), np.zeros(len(variances))
        for copies, each in whitened:
            mixed = np.tensordot(np.linalg.inv(lower), each, axes=1)
            gradient[:count] -= copies * np.tensordot(each, (mixed @ mixed).sum(axis=0))
        return float(np.log(lower.diagonal()).sum()), gradient


def _rotation(design: Design) -> tuple[Matrix, Array]:
    """Orthonormal columns that span [Z X], and how many each residual group has for each of its traits.

    The traits of a group share one rotation, which keeps the residual's covariance as it is.
    """
    groups, parts, ranks = design.groups, [], []
    blocks = [*(term.incidence for term in design.terms), design.fixed.basis]
    columns = sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
    rows = sparse.eye_array(len(design.y), format="csc")
    for number, places in enumerate(groups.places):
        traits = np.flatnonzero(places.diagonal() >= 0)
        of_traits = groups.partners[traits][:, (groups.group == number) & (groups.trait == traits[0])]
        used = sparse.hstack([columns[each] for each in of_traits], format="csc")
        used = used[:, np.diff(used.indptr) > 0]
        basis = sparse.csr_array(used @ whitening(dense(used.T @ used)))
        parts += [rows[:, each] @ basis for each in of_traits]
        ranks.append(basis.shape[1])
    return sparse.hstack(parts, format="csr"), np.array(ranks)


def _patterns(design: Design, rotation: Matrix) -> Array:
    """Each V_k after the rotation."""
    parameters, groups, size = design.parameters, design.groups, rotation.shape[1]
    patterns = np.zeros((len(parameters), size, size))
    for index, term in enumerate(design.terms):
        first, columns = parameters.of_term(index), dense(rotation.T @ term.incidence)
        by_column = np.split(columns, len(term.within), axis=1)
        for place in range(first, parameters.of_term(index + 1)):
            one, other = parameters.pairs[:, place] - first
            half = by_column[one] @ by_column[other].T
            patterns[place] = half if one == other else half + half.T
    for trait, partners in enumerate(groups.partners):
        places = groups.places[groups.group, groups.trait, trait]
        for place in np.unique(places[places >= 0]):
            rows = np.flatnonzero(places == place)
            patterns[parameters.residual + place] += dense(rotation[rows].T @ rotation[partners[rows]])
    return patterns
