"""What is left of a vector after least squares on many sparse columns."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import LinearOperator, lsmr

from bvc._support.arrays import Array, Matrix, dense

DENSE_WORK = 2e7


def iterated_fit(columns: Matrix | LinearOperator, values: Array) -> tuple[Array, float]:
    """The coefficients, and the length of the residual."""
    # A loose pass settles it when a clear residual remains; only a near-exact fit needs the tight one.
    for tolerance in (2e-3, 1e-13):
        solution, stop, _, length, *_ = lsmr(
            columns, values, atol=tolerance, btol=tolerance, conlim=0, maxiter=3000
        )
        if stop == 2 and length > 0.1 * np.linalg.norm(values):
            break
    return solution, float(length)


def residual_and_rank(columns: Matrix, values: Array) -> tuple[Array, int]:
    """The residual, and the rank; or for a large matrix a bound on it, which is right if it is full."""
    lengths = np.sqrt(np.asarray((columns * columns).sum(axis=0)).ravel())
    used = np.flatnonzero(lengths > 1e-12)
    columns = columns[:, used] * (1 / lengths[used])
    if len(values) * len(used) * min(columns.shape) <= DENSE_WORK:
        solution, _, exact_rank, _ = np.linalg.lstsq(dense(columns), values, rcond=1e-10)
        return values - columns @ solution, int(exact_rank)
    columns = sparse.csr_array(columns)

    def residual_of(vector: Array) -> Array:
        return vector - columns @ iterated_fit(columns, vector)[0]

    rank = int(structural_rank(sparse.csr_matrix(columns))) if len(used) >= len(values) else len(used)
    if rank == len(values):
        rank -= round(float((residual_of(np.random.default_rng(0).standard_normal(rank)) ** 2).sum()))
    return residual_of(values), rank
