"""The quantities of a binomial or Poisson model on its two scales (Nakagawa, Johnson and Schielzeth 2017).

On the latent scale the link's own variance takes the residual's place. On the scale of the response, an ICC
is the covariance of two single trials or counts that share a level, over the variance of one. Both are
averaged over the rows before the division.

Every function takes S points at once: working parameters (S, P), and the named coefficients (S, p).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bvc._design.composition import At, Slope
from bvc._design.record import Design
from bvc._design.rows.columns import label_texts
from bvc._design.rows.family_rows import diagonal_weights, event_rows, working_columns
from bvc._quantities.totals import SCALES, Quantities, ResponseFunction, Target, quantities_at, quantities_of
from bvc._structures.families.row_spread import RowSpread
from bvc._support.arrays import Array, dense
from bvc._support.errors import BvcError, check_choice
from bvc._support.memory import remembered


def spread_of(design: Design, at: At = None) -> RowSpread:
    """The rows, with these values put in. Rows that differ only in their levels count as one."""

    def spread() -> RowSpread:
        rows = event_rows(design)
        named, slopes = _columns_at(design, at) if at else (rows.named, rows.slopes)
        loadings = row_loadings(design, slopes)
        # A random mixture of their numbers finds them.
        rng = np.random.default_rng(0)
        marks = rows.offset + named @ rng.random(named.shape[1]) + rng.random(len(loadings)) @ loadings
        _, kept, same = np.unique(marks, return_index=True, return_inverse=True)
        every = RowSpread(rows.counts, rows.offset, named, loadings)
        return every.of_rows(kept, np.bincount(same, rows.counts) / design.n)

    return remembered(design, ("spread", repr(at or None)), spread)


def row_loadings(design: Design, slopes: Array) -> Array:
    """What each parameter adds to the variance of each distinct row's eta, at these slopes, (P, n)."""
    parameters = design.parameters
    loadings = np.zeros((len(parameters), len(slopes)))
    for index in range(len(design.terms)):
        of_term = slice(parameters.of_term(index), parameters.of_term(index + 1))
        first, second = parameters.pairs[:, of_term] - of_term.start
        columns = working_columns(design, index, slopes).T * np.sqrt(diagonal_weights(design, index))
        loadings[of_term] = columns[first] * columns[second] * np.where(first == second, 1, 2)[:, None]
    return loadings


def _columns_at(design: Design, at: At) -> tuple[Array, Array]:
    """X and the slopes with these values put in every row."""
    rows, composition = event_rows(design), design.composition
    assert composition is not None
    fixed = [Slope.of(design.fixed.columns[place]) for place in design.fixed.kept]
    labels = {name: label_texts(design.factors[name].labels) for each in fixed for name, _ in each.levels}
    both = replace(composition, slopes=(*fixed, *composition.slopes), labels=composition.labels | labels)
    columns = np.hstack([dense(rows.named), rows.slopes[:, 1:] + composition.shift])
    for place, value in enumerate(both.values_at(at)):
        if value is not None:
            columns[:, place] = value
    slopes = np.column_stack([rows.slopes[:, 0], columns[:, len(fixed) :] - composition.shift])
    return columns[:, : len(fixed)], slopes


def with_link_variance(design: Design, variances: Array, beta: Array) -> Array:
    """The parameters with the link's variance in the residual's place. Any leading axes are kept."""
    points = variances.reshape(-1, variances.shape[-1]).copy()
    coefficients = beta.reshape(len(points), -1)
    points[:, design.parameters.residual] = design.family.latent_variance(
        spread_of(design), points, coefficients
    )
    return points.reshape(variances.shape)


def is_response_scale(scale: object, law: object) -> bool:
    """Check the name of a scale. For a normal response, whose `law` is None, the two are the same."""
    check_choice("scale", scale, SCALES)
    return scale == "response" and law is not None


def response_rows(quantities: Quantities) -> list[tuple[str, str]]:
    """The (quantity, component) pairs that the scale of the response has, in order."""
    return [row for row in quantities.rows() if row[0] in ("share", "icc")]


def response_weights(quantities: Quantities, quantity: str, component: str | list[str]) -> Array:
    """The weights on `response_rows` that give one quantity, which may be a sum of shares."""
    if quantity not in ("share", "icc"):
        raise BvcError(
            f"The scale of the response has only share and icc. The {quantity} is on the latent scale."
        )
    label, rows = quantities.target(quantity, component).component, response_rows(quantities)
    names = [label] if (quantity, label) in rows else label.split(" + ")
    return np.array([1.0 * (row[0] == quantity and row[1] in names) for row in rows])


def summary_targets(design: Design, at: At, scale: str) -> dict[tuple[str, str], Target]:
    """Those of any model's summary, by (quantity, component)."""
    is_response = is_response_scale(scale, design.formula.family)
    rows = response_rows(quantities_of(design)) if is_response else quantities_at(design, at).rows()
    return dict(zip(rows, targets_on(design, rows, at, scale), strict=True))


def targets_on(
    design: Design, rows: Sequence[tuple[str, str | list[str]]], at: At, scale: str
) -> list[Target]:
    """Look up these quantities of any model, at these values and on this scale."""
    if not is_response_scale(scale, design.formula.family):
        quantities = quantities_at(design, at)
        return [quantities.target(*row) for row in rows]
    spread_of(design, at)  # it refuses values that the model does not take

    def target(row: tuple[str, str | list[str]]) -> Target:
        weights = response_weights(quantities_of(design), *row)
        function = ResponseFunction(
            lambda variances, beta: response_values(design, variances, beta, at) @ weights,
            (weights.tobytes(), repr(at)),
        )
        return replace(quantities_of(design).target(*row), on_response=function)

    return list(map(target, rows))


def response_values(design: Design, variances: Array, beta: Array, at: At = None) -> Array:
    """The quantities of `response_rows`, (S, 2 K + 1).

    A grouping's share is what its level adds to the covariance of two rows that already share the levels
    that it is nested in. The residual has the rest.
    """
    assert design.composition is not None
    if not design.terms:
        return np.ones((len(beta), 1))
    shared = design.composition.shared
    outer = shared & ~shared.T
    wanted = np.vstack([shared, outer | np.eye(len(shared), dtype=bool), outer])
    sets, numbers = np.unique(wanted, axis=0, return_inverse=True)
    common = sets @ (design.composition.grouping_of == np.arange(len(shared))[:, None])
    correlations = design.family.correlations(spread_of(design, at), common, variances, beta)
    iccs, with_level, without = np.split(correlations[:, numbers.ravel()], 3, axis=1)
    shares = np.maximum(with_level - without, 0.0)
    return np.column_stack([shares, np.maximum(1 - shares.sum(axis=1), 0.0), iccs])
