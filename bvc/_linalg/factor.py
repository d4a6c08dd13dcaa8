"""The factorisation of V = I + sum_k tau_k Z_k Z_k'.

With V_j the covariance up to the j-th term of the chain, Z_j' V_(j-1)^-1 Z_j is a diagonal matrix g_j.
So with f = 1 / (1 + tau_j g_j) and B_j = Z_j' V_(j-1)^-1 W, the next term's g and B are sums of f g and
f B over children. What remains is M = W' V_J^-1 W, which LAPACK factors. Below,
R = V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1, or V^-1 when X is left out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bvc._design.record import Design
from bvc._linalg.structure import structure_of
from bvc._linalg.taylor import Series, multiply, reciprocal_and_log
from bvc._support.arrays import Array, Matrix, dense, scale_rows


@dataclass(frozen=True)
class Solution:
    """R applied to r columns v.

    Attributes
    ----------
    residual : R v, (n', r)
    scores : Z_k' R v for each term, (d_k, r); the term's BLUP is tau_k times this
    beta : the generalised least-squares coefficients, (p, r)
    products : v' R v, (r, r), summed from squares so that nothing cancels
    """

    residual: Array
    scores: list[Array]
    beta: Array
    products: Array


class Factor:
    """V at the ratios s_k / s_e of the model's own components. `order` is that of the derivatives wanted.

    Raises numpy's LinAlgError if V is not numerically positive.
    """

    def __init__(self, design: Design, ratios: Array, order: int = 0) -> None:
        self.design, self.structure = design, structure_of(design)
        self.own_ratios, self.ratios = ratios, design.mixing @ ratios
        self._levels: list[tuple[Array, Array, Matrix]] = []
        self._log_chain: Series = {(): 0.0}
        self._gram: Series = {(): self.structure.within}
        if self.structure.chain:
            self._eliminate_chain(order)
        self._factor_remainder()

    def _eliminate_chain(self, order: int) -> None:
        structure = self.structure
        information: Series = {(): structure.leaf.counts}
        totals: Series = {(): structure.leaf_totals}
        for step, term in enumerate(structure.chain):
            ratio: Series = {(): self.ratios[term], (term,): 1.0}
            shrink, log = reciprocal_and_log(multiply(ratio, information, order), order)
            self._levels.append((information[()][:, None], shrink[()][:, None], totals[()]))
            if step == 0:
                # Adding f / g to the within-leaf part, not taking tau f from the whole, avoids cancellation.
                base = 1 / (1 + self.ratios[term] * structure.sizes)
                weights = [base / structure.sizes, -(base**2), structure.sizes * base**3][: order + 1]
                change = {(term,) * power: structure.leaf_gram(w) for power, w in enumerate(weights)}
            else:
                weight = multiply({key: -value for key, value in ratio.items()}, shrink, order)
                change = multiply(totals, multiply(weight, totals, order, scale_rows), order, _inner)
            for series, extra in ((self._gram, change), (self._log_chain, log)):
                for key, value in extra.items():
                    series[key] = series[key] + value if key in series else value
            if step < len(structure.sums):
                add_up = structure.sums[step]
                information = {k: add_up @ v for k, v in multiply(shrink, information, order).items()}
                totals = {k: add_up @ v for k, v in multiply(shrink, totals, order, scale_rows).items()}

    def _factor_remainder(self) -> None:
        structure, gram = self.structure, self._gram[()]
        self._roots, signs = np.ones(structure.width), np.zeros(structure.width)
        self._weak = []
        for term, span in zip(structure.rest, structure.spans, strict=True):
            ratio = self.ratios[term]
            self._roots[span], signs[span] = np.sqrt(abs(ratio)), -1.0 if ratio < 0 else 1.0
            # Formulas that divide by tau are the accurate ones, except when tau is next to zero.
            self._weak.append(abs(ratio) * gram.diagonal()[span].max() < 1e-5)
        self._core = gram * self._roots[:, None]
        self._core *= self._roots
        self._core.flat[:: structure.width + 1] += signs
        self._cholesky: Array | None = None
        self._inverses: dict[int, Array] = {}
        if structure.width and not (signs < 0).any():
            self._cholesky, failed = lapack.dpotrf(self._core.T, lower=True, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("the covariance matrix is not positive")

    def _size(self, fixed: bool) -> int:
        return self.structure.width if fixed else self.structure.random_columns

    def log_determinant(self, fixed: bool = True) -> float:
        """log |V|, plus log |X' V^-1 X| if `fixed`."""
        size = self._size(fixed)
        if self._cholesky is None:
            return float(self._log_chain[()] + np.linalg.slogdet(self._core[:size, :size])[1])
        return float(self._log_chain[()] + 2 * np.log(self._cholesky.diagonal()[:size]).sum())

    def _inverse(self, size: int) -> Array:
        """K = (M + diag(1 / tau, 0))^-1 on the first `size` columns of W."""
        if size not in self._inverses:
            if self._cholesky is None or not size:
                inverse = np.linalg.inv(self._core[:size, :size])
            else:
                triangle, _ = lapack.dpotri(self._cholesky[:size, :size], lower=True)
                inverse = triangle + triangle.T
                inverse.flat[:: size + 1] /= 2
            inverse *= self._roots[:size, None]
            inverse *= self._roots[:size]
            self._inverses[size] = inverse
        return self._inverses[size]

    def fixed_covariance(self) -> Array:
        """(X' V^-1 X)^-1."""
        start = self.structure.random_columns
        return self._inverse(self.structure.width)[start:, start:]

    def solve(self, columns: Array, fixed: bool = True) -> Solution:
        """Apply R to columns (n', r) of reduced rows."""
        structure, size = self.structure, self._size(fixed)
        totals = []
        if structure.chain:
            counts, shrink, crossed = self._levels[0]
            totals.append(structure.leaf.totals @ columns)
            right = structure.crossed.T @ (columns - structure.leaf.incidence @ (totals[0] / counts))
            right += crossed.T @ (totals[0] * shrink / counts)
        else:
            right = structure.crossed.T @ columns
        for step, add_up in enumerate(structure.sums, start=1):
            totals.append(add_up @ (shrink * totals[-1]))
            _, shrink, crossed = self._levels[step]
            right -= crossed.T @ (self.ratios[structure.chain[step]] * shrink * totals[-1])

        coefficients = np.zeros_like(right)
        if self._cholesky is None or size < structure.width:
            coefficients[:size] = self._inverse(size) @ right[:size]
        else:
            roots = self._roots[:, None]
            coefficients = roots * lapack.dpotrs(self._cholesky, roots * right, lower=True)[0]

        scores: dict[int, Array] = {}
        above: Matrix = 0.0
        for step in reversed(range(len(structure.chain))):
            term, (information, shrink, crossed) = structure.chain[step], self._levels[step]
            scores[term] = shrink * (totals[step] - crossed @ coefficients - information * above)
            above = above + self.ratios[term] * scores[term]
            above = above[structure.parents[step - 1]] if step else above
        residual = columns - structure.crossed @ coefficients
        if structure.chain:
            residual -= structure.leaf.incidence @ above
        for term, span, weak in zip(structure.rest, structure.spans, self._weak, strict=True):
            direct = self.design.terms[term].totals
            scores[term] = direct @ residual if weak else coefficients[span] / self.ratios[term]
        products = residual.T @ residual
        for term, score in scores.items():
            products += self.ratios[term] * (score.T @ score)
        ordered = [scores[term] for term in range(len(scores))]
        return Solution(residual, ordered, coefficients[structure.random_columns :], products)

    def effects(self, solution: Solution) -> list[Array]:
        """The BLUP of each term, (d_k, r). A restricted term's is centred through its parents' scores."""
        design, predictions = self.design, []
        for term, score in enumerate(solution.scores):
            for parent in np.flatnonzero(design.mixing[:, term]):
                if parent != term:
                    above = solution.scores[parent][design.parent_codes(term, parent)]
                    score = score + design.mixing[parent, term] * above
            predictions.append(self.own_ratios[term] * score)
        return predictions

    def squares(self, solution: Solution) -> Array:
        """y'R V_k R y for every component, the residual last, from the solution for y."""
        squares = np.array([np.vdot(part, part) for part in (*solution.scores, solution.residual)])
        squares[-1] += self.design.pure_ss
        return self.design.full_mixing.T @ squares

    def traces(self, fixed: bool = True) -> Array:
        """tr(R V_k) for every component, the residual last. Needs order 1."""
        return self.design.full_mixing.T @ self._plain_traces(fixed)

    def _plain_traces(self, fixed: bool) -> Array:
        structure, size = self.structure, self._size(fixed)
        inverse, gram = self._inverse(size), self._gram[()][:size, :size]
        traces = np.empty(len(self.ratios) + 1)
        for term in structure.chain:
            traces[term] = self._log_chain[term,] + _dot(inverse, self._gram[term,][:size, :size])
        for term, span, weak in zip(structure.rest, structure.spans, self._weak, strict=True):
            if weak:
                traces[term] = gram.diagonal()[span].sum() - _dot(gram[span] @ inverse, gram[span])
            else:
                ratio = self.ratios[term]
                traces[term] = (1 - inverse.diagonal()[span] / ratio).sum() / ratio
        traces[-1] = self.design.n - fixed * self.design.fixed.rank - self.ratios @ traces[:-1]
        return traces

    def second_traces(self, fixed: bool = True) -> Array:
        """S, with S_kl = tr(R V_k R V_l), the residual last. Needs order 2.

        S is minus the Hessian of the log-determinant in the ratios, and R V R = R gives the last row.
        """
        structure, size, count = self.structure, self._size(fixed), len(self.ratios)
        inverse, gram = self._inverse(size), self._gram[()][:size, :size]
        slopes = {term: self._gram[term,][:size, :size] for term in structure.chain}
        scaled = {term: inverse @ slope for term, slope in slopes.items()}
        result = np.zeros((count + 1, count + 1))
        for key, coefficient in self._gram.items():
            if len(key) == 2:
                j, k = key
                curvature = self._log_chain[key] + _dot(inverse, coefficient[:size, :size])
                result[j, k] = result[k, j] = _dot(scaled[j], scaled[k].T) - (1 + (j == k)) * curvature

        # The rows of `passed` are those of I - M K, so that Z_rest' R W = passed @ M.
        passed = np.empty((structure.random_columns, size))
        blocks = list(zip(structure.rest, structure.spans, self._weak, strict=True))
        for term, span, weak in blocks:
            if weak:
                passed[span] = np.eye(span.stop - span.start, size, span.start) - gram[span] @ inverse
            else:
                passed[span] = inverse[span] / self.ratios[term]
        for place, (term, span, _) in enumerate(blocks):
            for chained, slope in slopes.items():
                result[term, chained] = result[chained, term] = -_dot(passed[span] @ slope, passed[span])
            for other, columns, weak in blocks[place:]:
                if weak:
                    block = passed[span] @ gram[:, columns]
                else:
                    block = -passed[span, columns] / self.ratios[other]
                    if other == term:
                        block.flat[:: len(block) + 1] += 1 / self.ratios[term]
                result[term, other] = result[other, term] = _dot(block, block)

        traces = self._plain_traces(fixed)
        result[-1, :-1] = result[:-1, -1] = traces[:-1] - result[:-1, :-1] @ self.ratios
        result[-1, -1] = traces[-1] - self.ratios @ result[:-1, -1]
        return self.design.full_mixing.T @ result @ self.design.full_mixing


def _inner(left: Matrix, right: Matrix) -> Array:
    return dense(left.T @ right)


def _dot(first: Array, second: Array) -> float:
    return float(np.einsum("ij,ij->", first, second))
