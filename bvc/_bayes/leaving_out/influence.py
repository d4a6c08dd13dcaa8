"""What each level moves: the components, the coefficients and the answers without it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bvc._bayes.leaving_out.conditionals import coefficient_draws
from bvc._bayes.leaving_out.folds import folds_of
from bvc._bayes.leaving_out.result import Influence
from bvc._bayes.leaving_out.reweighting import Reweighting
from bvc._design.composition import At
from bvc._quantities.functions import Points, evaluate_function
from bvc._quantities.questions import ANSWER, Ask, answers_from, check_questions, read_questions
from bvc._quantities.scales import with_link_variance
from bvc._support.arrays import Array, column_ranks
from bvc._support.display import at_lines
from bvc._support.errors import BvcError, BvcWarning, check_level, distinct, emit
from bvc._support.interrupts import interruptible
from bvc._support.threads import serial_blas

if TYPE_CHECKING:
    from bvc._bayes.results.backing import Live

_MOST_DRAWS = 4000
_NUMBERS_AT_ONCE = 500_000
# Nanoseconds, by operation counts.
_WORK_OF_TAILS, _FEWEST_FOR_TAILS = 2e8, 60


class _Items:
    """What is compared: each SD, correlation and coefficient, and then the questions."""

    def __init__(self, live: Live, ask: Ask, at: At, level: float) -> None:
        self.design, self.level, self.questions = live.design, level, read_questions(ask)
        check_questions(self.design, self.questions, at)
        self.quantities = quantities = live.outcome.quantities_at(at)
        # A family's total has the link's variance, which is no part of what a level moves.
        rows = [row for row in quantities.rows() if row[0] in ("sd", "correlation")]
        self.targets = [
            quantities.target(*row) for row in rows if not (quantities.link and row[1] in quantities.totals)
        ]
        self.names = [(target.quantity, target.component) for target in self.targets]
        self.names += [("coefficient", name) for name in self.design.fixed.names]
        self.cautions = list[BvcWarning]()

    def values(self, variances: Array, coefficients: Array) -> Iterator[Array]:
        """Each item, (F or 1, S), from parameters (S, P) and coefficients (F, S, p) in the user's units."""
        design = self.design
        yield from (target.value(variances)[None] for target in self.targets)
        yield from np.moveaxis(coefficients, -1, 0)
        variances = np.broadcast_to(variances, (len(coefficients), *variances.shape))
        if self.questions and self.quantities.link:
            variances = with_link_variance(design, variances, coefficients)
        points = Points(
            self.quantities, variances, tuple(design.fixed.names), lambda: coefficients, lambda _: design
        )
        for name, question in self.questions.items():
            values, named = evaluate_function(question.function, points)
            if np.isnan(values).any():
                raise BvcError(f"The question {name!r} is undefined in some draws. Ask it in another form.")
            self.cautions += named.cautions
            yield question.outcomes(values)

    def summaries(self, variances: Array, coefficients: Array, weights: Array) -> Array:
        """The columns of `ANSWER`, (F, items, 4), from scaled draws with weights (F, S)."""
        design, chances = self.design, np.array([0.5, (1 - self.level) / 2, (1 + self.level) / 2])
        table = np.full((len(weights), len(self.names) + len(self.questions), len(ANSWER)), np.nan)
        step = max(_NUMBERS_AT_ONCE // (len(variances) * (variances.shape[1] + design.fixed.rank)), 1)
        for folds in (slice(first, first + step) for first in range(0, len(weights), step)):
            draws = design.parameters.to_user(variances), design.coefficients(coefficients[folds])
            for item, values in enumerate(self.values(*draws)):
                if values.dtype == bool:
                    table[folds, item, 0] = (values * weights[folds]).sum(axis=1) / weights[folds].sum(axis=1)
                else:
                    table[folds, item, 1:] = _smooth_quantiles(values, weights[folds], chances)
        return table


def _smooth_quantiles(values: Array, weights: Array, chances: Array) -> Array:
    """Each is an average of its neighbours, so that a small change of the weights makes a small change."""
    order, width = values.argsort(axis=1), 0.8 * values.shape[1] ** -0.4
    below = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
    scores, values = special.ndtri(below / below[:, -1:]), np.take_along_axis(values, order, axis=1)
    shares = (
        np.diff(special.ndtr((scores - centre) / width), prepend=0.0) for centre in special.ndtri(chances)
    )
    return np.column_stack([np.where(share > 0, share * values, 0.0).sum(axis=1) for share in shares])


def _even_normals(count: int, size: int, rng: np.random.Generator) -> Array:
    return special.ndtri((column_ranks(rng.random((count, size))) + 0.5) / count)


def influence(live: Live, by: Any, ask: Ask, level: float, at: At) -> Influence:
    """As `Posterior.influence`."""
    check_level(level)
    if by is None:
        raise BvcError("Name the grouping whose levels are to be left out, as in influence('lab').")
    outcome, folds, items = live.outcome, folds_of(live.design, by), _Items(live, ask, at, level)
    with interruptible(), serial_blas(), np.errstate(all="ignore"):
        variances = outcome.variances.reshape(-1, outcome.variances.shape[2])
        of_all = items.values(variances, outcome.beta.reshape(1, len(variances), outcome.beta.shape[2]))
        whole = np.vstack([answers_from(values, None, level) for values in of_all])
        posterior = Reweighting(live, folds, True, _MOST_DRAWS)
        table, tails = _without_each(posterior, items, whole)
    for item, target in enumerate(items.targets):  # a difference must not carry a quantity out of its range
        table[:, item] = np.clip(table[:, item], *target.bounds)
    table[..., 0] = np.clip(table[..., 0], 0.0, 1.0)
    cautions = distinct([*posterior.cautions, *items.cautions])
    emit(cautions)
    lines = [("Formula", outcome.settings["formula"]), ("Prior", outcome.settings["prior"]), *at_lines(at)]
    sizes = pd.Series(folds.sizes, pd.Index(folds.labels, name=folds.name))
    return Influence(sizes, tails, items.names, list(items.questions), whole, table, level, lines, cautions)


def _without_each(posterior: Reweighting, items: _Items, whole: Array) -> tuple[Array, Array]:
    """The summaries without each fold, and its `LeftOut.tails` averaged over the variances."""
    conditionals, variances, rank = posterior.conditionals, posterior.variances, posterior.design.fixed.rank
    normals = _even_normals(len(variances), rank, posterior.rng)
    left_out = conditionals.at(variances, normals)
    *_, weights, _, is_sound = posterior.weigh(left_out.log_densities)
    tails = (np.where(weights[..., None] > 0, left_out.tails, 0.0) * weights[..., None]).sum(axis=1)
    # With and without a fold the draws are the same, so their difference has little Monte Carlo error.
    with_all = items.summaries(variances, np.nan_to_num(left_out.with_all)[None], posterior.weights[None])
    table = items.summaries(variances, np.nan_to_num(left_out.coefficients), weights) + (whole - with_all)
    for fold in np.flatnonzero(~is_sound).tolist():
        others = conditionals.without(fold)
        integral = posterior.again(fold, others, weights[fold])
        variances, shares = posterior.design.parameters.constrain(integral.free), integral.weights
        coefficients = coefficient_draws(
            others, variances, _even_normals(len(variances), rank, posterior.rng)
        )
        table[fold] = items.summaries(variances, coefficients[None], shares[None])[0]
        some = slice(max(int(_WORK_OF_TAILS / (3 * others.cost(False))), _FEWEST_FOR_TAILS))
        chances = conditionals.tails(fold, others, variances[some])
        is_known = np.isfinite(chances[:, 0])
        tails[fold] = shares[some][is_known] @ chances[is_known] / shares[some][is_known].sum()
    return table, tails
