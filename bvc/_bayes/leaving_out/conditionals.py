"""The law of each fold given the other rows and the variances; all effects are integrated out."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bvc._bayes.leaving_out.blocks import FoldBlocks, block_cost
from bvc._bayes.leaving_out.columns import value_columns
from bvc._bayes.leaving_out.equations import Observed, RowSystem, Solved, coefficient_links
from bvc._bayes.leaving_out.family import FamilyValues
from bvc._bayes.leaving_out.folds import Folds
from bvc._bayes.leaving_out.normal import NormalValues
from bvc._design.record import Design
from bvc._likelihood.system import CoefficientRows
from bvc._support.arrays import Array, indicators, nonzero_entries
from bvc._support.covariances import root
from bvc._support.errors import MethodError

MOST_PRODUCTS = 50_000_000
# Nanoseconds for each draw that stand for setting up a fold's own equations.
_SETTING_UP = 20_000.0
# Nanoseconds, by operation counts: to build a fold's equations, and the limit of all work.
_BUILDING, MOST_WORK = 3e6, 3e11
# An optimisation, which the tests also switch off.
USE_BLOCKS = True


@dataclass(frozen=True)
class LeftOut:
    """For F folds and S draws. Only the first is there unless the detail was asked for.

    Attributes
    ----------
    log_densities : of the modelled response, in its own units, (F, S)
    tails : the chance of a mean as far from what the other rows predict, and of as much scatter, (F, S, 2)
    coefficients : a draw of the working ones without the fold, (F, S, p)
    with_all : the same draw with every fold, (S, p)
    """

    log_densities: Array
    tails: Array
    coefficients: Array
    with_all: Array


class Conditionals:
    """Those of one division of the rows. In `detail` it also judges each fold, and draws the coefficients.

    A fold that bears on few unknowns is taken out of the solved equations. Any other, and any that would
    lose its digits that way, gets the equations of the other rows. The `skipped` ones get NaN.
    """

    def __init__(
        self,
        design: Design,
        prior: CoefficientRows | None,
        folds: Folds,
        detail: bool,
        skipped: Sequence[int] = (),
    ) -> None:
        self.skipped, self.most_work = np.array(skipped, dtype=int), MOST_WORK
        self.design, self.prior, self.folds, self.detail = design, prior, folds, detail
        products = float((np.diff(value_columns(design).matrix.indptr) ** 2.0).sum()) * len(design.traits)
        if products > MOST_PRODUCTS:
            raise MethodError(
                f"Leaving out needs {products:,.0f} products of the columns within rows; the limit is "
                f"{MOST_PRODUCTS:,}. Use a part of the data, or fewer covariates."
            )
        self.observed = observed = self._observed(np.ones(len(folds.codes), dtype=bool))
        self._fold = folds.codes[observed.row]
        self._sums = indicators(self._fold, len(folds)).T.tocsr()
        self._links = coefficient_links(design) if detail else None
        self._is_by_value = USE_BLOCKS and folds.name is None and len(design.traits) == 1
        # In a balanced design the sum of the rows' products has zeros, where each row needs the inverse.
        links = (
            nonzero_entries(abs(observed.matrix).T @ abs(observed.matrix))[:2]
            if self._is_by_value
            else self._links
        )
        self.system = RowSystem(observed, prior, links)
        self._blocks: FoldBlocks | None = None
        anew = self.system.cost(detail) * (1 + detail) + _SETTING_UP
        self.cost = self.system.cost(True) + (30.0 * len(folds) if self._is_by_value else anew * len(folds))
        if USE_BLOCKS and not self._is_by_value and observed.matrix.shape[1]:
            with contextlib.suppress(MethodError):  # the blocks would fill the matrix past its limit
                self._try_blocks(anew)

    def _try_blocks(self, anew: float) -> None:
        blocks = FoldBlocks(self.observed, self._fold, anew, self.detail)
        if not len(blocks.folds) or blocks.numbers > MOST_PRODUCTS:
            return
        system = RowSystem(self.observed, self.prior, blocks.links)
        cost = (
            system.cost(True) + block_cost(blocks.sizes).sum() + anew * (len(self.folds) - len(blocks.folds))
        )
        if cost < self.cost:
            blocks.attach(system)
            self.system, self._blocks, self.cost = system, blocks, cost

    def _observed(self, is_kept: Array) -> Observed:
        if self.design.formula.family is None:
            return NormalValues(self.design, is_kept)
        return FamilyValues(self.design, is_kept, self.folds.codes if self.folds.name else None)

    def without(self, fold: int) -> RowSystem:
        """The equations of the other rows."""
        return RowSystem(self._observed(self.folds.codes != fold), self.prior, self._links)

    def at(self, variances: Array, normals: Array | None = None) -> LeftOut:
        """At scaled parameters (S, P). The detail needs standard normals (S, p)."""
        shape, system, blocks = (len(self.folds), len(variances)), self.system, self._blocks
        rank = 0 if normals is None else normals.shape[1]
        shapes = [shape, (*shape, 2 * self.detail), (*shape, rank), (len(variances), rank)]
        left_out = LeftOut(*(np.full(each, np.nan) for each in shapes))
        of_all, wants_inverse = np.empty(len(variances)), self._is_by_value or self.detail or bool(blocks)
        for batch in system.batches(len(variances), blocks.numbers if blocks else len(self.folds)):
            solved, heights = self.observed.solve(system, variances[batch], wants_inverse)
            if normals is not None:
                left_out.with_all[batch] = _drawn_from(system, solved, normals[batch])
            of_all[batch] = solved.of_effects + heights.sum(axis=0)
            if self._is_by_value:
                left_out.log_densities[:, batch] = self.observed.single_rows(system, solved, heights)
            elif blocks:
                removal, folds = blocks.remove(solved), blocks.folds
                left_out.log_densities[folds, batch] = (self._sums @ heights)[folds] + removal.of_effects
                if normals is not None:
                    squares = (self._sums @ (solved.residuals * solved.scores))[folds] + removal.squares
                    left_out.tails[folds, batch] = self._tails(
                        folds, removal.totals, removal.information, squares
                    )
                    means = solved.unknowns[system.columns.fixed].T + removal.shifts
                    left_out.coefficients[folds, batch] = _draws(means, removal.covariances, normals[batch])
        is_lacking = np.isnan(left_out.log_densities) & np.isfinite(of_all)
        is_lacking[self.skipped], left_out.log_densities[self.skipped] = False, np.nan
        lacking = np.flatnonzero(is_lacking.any(axis=1)).tolist()
        if is_lacking.sum() * system.cost(False) + len(lacking) * _BUILDING > self.most_work:
            raise MethodError(
                f"The variances differ so much that {len(lacking):,} rows or levels must be solved apart, "
                "which would take too long. Use a coarser grouping, or a part of the data."
            )
        for fold in lacking:
            draws, others = np.flatnonzero(is_lacking[fold]), self.without(fold)
            left_out.log_densities[fold, draws] = of_all[draws] - others.log_likelihood(variances[draws])
            if normals is not None:
                left_out.tails[fold, draws] = self.tails(fold, others, variances[draws])
                left_out.coefficients[fold, draws] = coefficient_draws(
                    others, variances[draws], normals[draws]
                )
        return left_out

    def corrections(self, variances: Array) -> Array:
        """What `at` misses in the log densities, (F or 1, S)."""
        total, of_folds = self.system.corrections(variances, self._fold if self.folds.name else None)
        if total.any() and not self._is_by_value:
            for fold in np.setdiff1d(
                np.arange(len(self.folds)), self._blocks.folds if self._blocks else []
            ).tolist():
                of_folds[fold] = total - self.without(fold).total_corrections(variances)
        return of_folds

    def tails(self, fold: int, others: RowSystem, variances: Array) -> Array:
        """One fold's `LeftOut.tails`, (S, 2), from the equations with and without it."""
        observed, system, tails = self.observed, self.system, np.empty((len(variances), 2))
        marks = 1.0 * (self._fold == fold) * (observed.trait == np.arange(len(self.design.traits))[:, None])
        for batch in system.batches(len(variances)):
            at = variances[batch]
            solved, squares = observed.solve(system, at, False)[0], np.zeros(len(at))
            projected = [
                system.solve(at, solved.weights, mark[:, None], False, False).scores for mark in marks
            ]
            if observed.has_scatter:
                squares = _squares(solved) - _squares(others.observed.solve(others, at, False)[0])
            totals, information = (marks @ solved.scores).T, (marks @ np.array(projected)).T
            tails[batch] = self._tails(np.array([fold]), totals[None], information[None], squares[None])[0]
        return tails

    def _tails(self, folds: Array, totals: Array, information: Array, squares: Array) -> Array:
        """The fold's chi-square is split into the part of its mean in each trait, and the rest."""
        traits = len(self.design.traits)
        counts = np.bincount(self._fold * traits + self.observed.trait, minlength=len(self.folds) * traits)
        counts = counts.reshape(-1, traits)[folds]
        df = np.count_nonzero(counts, axis=1)[:, None]
        # A trait that the fold lacks has a total of 0, and so adds nothing.
        information = information + (counts == 0)[:, None, :, None] * np.eye(traits)
        of_mean = (np.linalg.solve(_nonsingular(information), totals[..., None])[..., 0] * totals).sum(
            axis=-1
        )
        rest = (counts.sum(axis=1, keepdims=True) - df) * self.observed.has_scatter
        of_scatter = special.chdtrc(np.where(rest, rest, np.nan), np.maximum(squares - of_mean, 0.0))
        return np.stack([special.chdtrc(df, np.maximum(of_mean, 0.0)), of_scatter], axis=-1)


def _nonsingular(matrices: Array) -> Array:
    return np.where((np.linalg.det(matrices) > 0)[..., None, None], matrices, np.eye(matrices.shape[-1]))


def _squares(solved: Solved) -> Array:
    """y' P y."""
    return solved.penalty + (solved.residuals * solved.scores).sum(axis=0)


def _draws(means: Array, covariances: Array, normals: Array) -> Array:
    return means + (root(covariances) @ normals[..., None])[..., 0]


def _drawn_from(system: RowSystem, solved: Solved, normals: Array) -> Array:
    return _draws(solved.unknowns[system.columns.fixed].T, system.coefficient_covariances(solved), normals)


def coefficient_draws(system: RowSystem, variances: Array, normals: Array) -> Array:
    """The working coefficients, (S, p), from equations that have the `coefficient_links`."""
    draws = np.empty(normals.shape)
    for batch in system.batches(len(variances), normals.shape[1] ** 2):
        draws[batch] = _drawn_from(
            system, system.observed.solve(system, variances[batch], True)[0], normals[batch]
        )
    return draws
