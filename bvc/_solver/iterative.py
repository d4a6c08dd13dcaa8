"""The second way to factor: exact solves by iteration, and a log-determinant from random probes.

After the `nesting` steps the inner block is D^1/2 (I + E) D^1/2, with D diagonal. Its log-determinant is

    sum log D - tr(E^2) / 2 + tr f(E),    f(x) = log(1 + x) - x + x^2 / 2.

Only the last and smallest part is estimated, as the mean of z' f(E) z over fixed vectors of signs (Hutchinson
1989). The estimate is a smooth function of the matrix, and "the inverse" here is its own derivative, so an
optimiser sees no noise. The border is exact, by its Schur complement.
"""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bvc._solver import krylov, nesting
from bvc._solver.crossing import Crossing
from bvc._solver.factored import Factored
from bvc._solver.products import add_sampled_product, from_entries
from bvc._solver.tail import Tail
from bvc._support.arrays import Array, Matrix

# Forms of the inverse take batches of fresh probes, until their typical relative error is this small.
_FORM_ERROR, _SETS_A_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 0.01, 4, 4, 64


class IterativeFactorisation(Factored):
    """With these numbered sets of `probes`. Without any it leaves tr f(E) out, which suits a difference."""

    analysis: Crossing

    def __init__(self, analysis: Crossing, coefficients: Array, variances: Array, probes: range) -> None:
        self.analysis, self.variances, self.probes = analysis, variances, probes
        inner, links = analysis.inner, analysis.links
        self._entries = entries = coefficients @ analysis.matrices
        self._of_inner = variances[analysis.variance_of[:inner]]
        self._weights, self._shared = np.empty(inner), np.empty(len(analysis.steps.parents))
        nesting.take_steps(analysis.steps, self._of_inner, entries, self._weights, self._shared)
        if not self._weights.min() > 0:
            raise np.linalg.LinAlgError("the matrix is not positive")
        self._roots = np.sqrt(self._weights[links.unknowns])
        self._scales = self._roots.take(links.rows) * self._roots.take(links.columns)
        self._links = entries[links.places] * self._scales
        self._matrix = from_entries(links.both.indptr, links.both.indices, self._links[links.both.data])
        self._eliminate_border()

    def with_probes(self, probes: range) -> IterativeFactorisation:
        """A copy that has these, and shares all that is exact."""
        other = copy.copy(self)
        for name in ("_estimated", "log_determinant", "gradient"):
            vars(other).pop(name, None)
        other.probes = probes
        return other

    def _eliminate_border(self) -> None:
        analysis, inner, size = self.analysis, self.analysis.inner, self.analysis.size
        below = slice(size + analysis.rows[size:].searchsorted(np.uint32(inner)), None)
        places = (analysis.rows[below] - inner, analysis.columns[below])
        rows = sparse.coo_array((self._entries[below], places), (size - inner, size)).toarray()
        self._across = self._solve_inner(rows[:, :inner].T)
        schur = np.tril(rows[:, inner:] + np.diag(self._entries[inner:size]) - rows[:, :inner] @ self._across)
        variance_of = analysis.variance_of[inner:]
        precisions = np.where(variance_of >= 0, 1 / self.variances[variance_of], 0.0)
        self._cholesky = linalg.cholesky(schur + np.diag(precisions), lower=True, check_finite=False)
        self._border = schur, self._cholesky, precisions

    def _solve_inner(self, right: Array) -> Array:
        steps, linked = self.analysis.steps, self.analysis.links.unknowns
        vectors = np.array(right, dtype=float, order="C")
        nesting.step_vectors(steps, self._weights, self._shared, vectors, False)
        solved = krylov.solve(self._matrix, self._roots[:, None] * vectors[linked])
        vectors *= self._weights[:, None]
        vectors[linked] = self._roots[:, None] * solved
        nesting.step_vectors(steps, self._weights, self._shared, vectors, True)
        return vectors

    def solve(self, right: Array) -> Array:
        of_inner, of_border = np.split(right[self.analysis.order], [self.analysis.inner])
        border = of_border - self._across.T @ of_inner
        if len(border):
            border = linalg.cho_solve((self._cholesky, True), border)
        return np.vstack([self._solve_inner(of_inner) - self._across @ border, border])[
            self.analysis.position
        ]

    def _estimate(self, probes: range) -> tuple[float, Array]:
        """log |I + E|, and its derivative in each of E's entries below the diagonal."""
        links, total, by_link = self.analysis.links, 0.0, np.zeros(len(self._links))
        vectors = [vector for number in probes for vector in self.analysis.probes(number)]
        for first in range(0, len(vectors), krylov.LANES):
            forms = krylov.log_forms(self._matrix, np.array(vectors[first : first + krylov.LANES]).T)
            total += forms.total
            add_sampled_product(links.rows, links.columns, forms.left, forms.right, by_link)
        share = 1 / max(len(probes), 1)
        return share * total - self._links @ self._links, 2 * (share * by_link - self._links)

    @cached_property
    def _estimated(self) -> tuple[float, Array]:
        return self._estimate(self.probes)

    @cached_property
    def log_determinant(self) -> float:
        precisions = self._border[2]
        pivots = self._cholesky.diagonal() ** 2 / np.where(precisions > 0, precisions, 1.0)
        of_diagonal = np.log1p(self._of_inner * self._entries[: self.analysis.inner]).sum()
        return float(of_diagonal + self._estimated[0] + np.log(pivots).sum())

    def _derivatives(self, by_link: Array) -> tuple[Array, Array]:
        """The log-determinant's in each stored entry and in each unknown's variance, from those in E."""
        analysis, links, inner = self.analysis, self.analysis.links, self.analysis.inner
        by_entry, by_weight = np.zeros(len(self._entries)), np.zeros(inner)
        by_entry[:inner], by_entry[links.places] = self._weights, by_link * self._scales
        moves, count = by_link * self._links, len(links.unknowns)
        by_log_root = np.bincount(links.rows, moves, count) + np.bincount(links.columns, moves, count)
        by_weight[links.unknowns] = by_log_root / (2 * self._roots**2)
        steps = analysis.steps
        nesting.retrace_steps(steps, self._entries.copy(), self._weights, self._shared, by_entry, by_weight)
        shrinkage = self._weights / self._of_inner
        slopes = shrinkage * (self._entries[:inner] + shrinkage * by_weight)
        if inner == analysis.size:
            return by_entry, slopes
        of_entries, of_inner, of_border = self._of_border
        return by_entry + of_entries, np.append(slopes + of_inner, of_border)

    @cached_property
    def _of_border(self) -> tuple[Array, Array, Array]:
        """What it adds to the derivatives in the entries, in the inner variances and in its own."""
        analysis, tail = self.analysis, Tail(*self._border)
        sides = np.vstack([-self._across, np.eye(len(self._cholesky))])
        images, by_entry = sides @ tail.inverse, np.zeros(len(self._entries))
        add_sampled_product(analysis.rows, analysis.columns, images, sides, by_entry)
        by_entry[analysis.size :] *= 2
        return by_entry, -by_entry[: analysis.inner] / self._of_inner**2, tail.slopes

    @cached_property
    def gradient(self) -> tuple[Array, Array]:
        by_entry, slopes = self._derivatives(self._estimated[1])
        by_variance = np.bincount(self.analysis.variance_of + 1, slopes, len(self.variances) + 1)[1:]
        return self.analysis.matrices @ by_entry, by_variance

    def inverse_forms(self, vectors: Matrix, first: int = 0) -> Array:
        """Those within the border are exact. A single entry needs more probes than a trace does."""
        if (self.analysis.position[first + sparse.coo_array(vectors).col] >= self.analysis.inner).all():
            return self._forms_from(self._inverse(range(0)), vectors, first)
        batches = []
        for count in range(1, _MOST_BATCHES + 1):
            inverse = self._inverse(range((count - 1) * _SETS_A_BATCH, count * _SETS_A_BATCH))
            batches.append(self._forms_from(inverse, vectors, first))
            if count >= _FEWEST_BATCHES:
                forms, spreads = np.mean(batches, axis=0), np.var(batches, axis=0, ddof=1)
                if np.mean(spreads / np.where(forms == 0, 1.0, forms) ** 2) <= count * _FORM_ERROR**2:
                    break
        return np.maximum(forms, 0.0)

    def _inverse(self, probes: range) -> Array:
        inverse = self._derivatives(self._estimate(probes)[1])[0]
        inverse[self.analysis.size :] /= 2
        return inverse
