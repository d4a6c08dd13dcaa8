"""How far each prior moves each component and coefficient, and the verdict on that."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd

from bvc._bayes.results import power_scaling
from bvc._bayes.results.posterior import Posterior
from bvc._bayes.results.summaries import median_and_tails
from bvc._bayes.reweighting.pool import live_of
from bvc._quantities.questions import answers_from, quantiles_from_totals
from bvc._studies.prior_sensitivity.inquiry import Inquiry
from bvc._studies.prior_sensitivity.runs import Runs, Weighted
from bvc._support.arrays import Array
from bvc._support.display import ERRORS, POINTS, known_digits, ordered_index, with_known_digits

SENSITIVE_FROM = 0.125
RULE = (
    "A shift is the change from the baseline, as a fraction of the width of the baseline's interval; "
    "variances and ratios are compared on the scale of their roots. A quantity is sensitive if some prior "
    "shifts its median or a limit by more than 1/8, which is about half a posterior SD."
)
_USUAL_ERROR = 0.01  # of a limit, in widths of its interval; it only rounds the figures in a sentence
_SHARED = 0.25  # priors share their draws, so a difference is known to about this part of each one's error
UNTESTED = "There is no other prior to compare with."


def judged_draws(inquiry: Inquiry, post: Posterior) -> tuple[Array, pd.Index]:
    """Every quantity and the coefficients, (rows, draws)."""
    values, index = power_scaling.with_coefficient_rows(
        live_of(post), *post._all_draws(inquiry.at, inquiry.scale), inquiry.scale
    )
    return values.reshape(-1, len(index)).T, index


def shift_tables(inquiry: Inquiry, runs: Runs, is_in_conflict: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Sensitivity.table` and `Sensitivity.verdicts`."""
    draws_of = functools.cache(functools.partial(judged_draws, inquiry))
    index, by_prior = draws_of(runs.sampled[runs.baseline])[1], dict[str, Array]()
    is_rooted = index.get_level_values(0).isin(power_scaling.ROOTED)
    for group in runs.groups:
        values = np.hstack([draws_of(post)[0] for post in group.pool.posteriors])
        by_prior |= zip(group.names, _figures(runs, group, values, is_rooted, inquiry.level), strict=True)
    names = list(runs.choices)
    figures = np.array([by_prior[name] for name in names])
    points, scaling = figures[..., :3], figures[..., 3:]
    # On the root scale a variance gets its SD's verdict, and its long tail does not hide the median.
    comparable = points.copy()
    comparable[:, is_rooted] **= 0.5
    shifts = shifts_from_first(comparable)
    table = pd.DataFrame(
        np.concatenate([points, shifts, scaling], axis=-1).reshape(-1, 7),
        ordered_index([(name, *row) for name in names for row in index], ["prior", *index.names]),
        [*POINTS, *(f"shift_{point}" for point in POINTS), "power_scaling"],
    )
    rows = [
        _verdict(names, points[:, row], shifts[:, row], scaling[0, row, 0], is_in_conflict)
        for row in range(len(index))
    ]
    columns = ["verdict", "shift", "prior", "power_scaling", "words"]
    return table, pd.DataFrame(rows, ordered_index(index, list(index.names)), columns)


def _figures(runs: Runs, group: Weighted, values: Array, is_rooted: Array, level: float) -> Array:
    """The median, the limits and the power scaling, (priors, rows, 4)."""
    weights = group.all_weights
    figures = np.full((len(weights), len(values), 4), np.nan)
    lives = list(map(live_of, group.pool.posteriors))
    logs = np.array(
        [
            np.concatenate([power_scaling.stated_log_density(live, runs.densities[name]) for live in lives])
            for name in group.names
        ]
    )
    has_scale = ~np.isnan(logs).all(axis=1)
    changes = power_scaling.scores(weights[has_scale], logs[has_scale])
    for row, draws in enumerate(values):
        if group.weights is None:
            figures[0, row, :3] = answers_from(draws, None, level)[0, 1:]
            if not has_scale.any():
                continue
        order = draws.argsort()
        ordered, totals = draws[order], weights.take(order, axis=1).cumsum(axis=1)
        if group.weights is not None:
            figures[:, row, :3] = quantiles_from_totals(ordered, totals, median_and_tails(level))
        figures[has_scale, row, 3] = power_scaling.distances(
            np.sqrt(ordered) if is_rooted[row] else ordered,
            totals[has_scale],
            changes.take(order, axis=1).cumsum(axis=1),
        )
    return figures


def shifts_from_first(points: Array) -> Array:
    """Of medians and limits (priors, ..., 3). A constant, such as the only source's share, has no shift."""
    width = points[0, ..., 2:] - points[0, ..., 1:2]
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((points - points[0]) / np.where(width > 0, width, np.inf), posinf=np.inf)


def for_comparing(table: pd.DataFrame) -> pd.DataFrame:
    """The `POINTS` of one quantity by prior as text, each column to the same digit, from their `ERRORS`."""
    errors = {name: _SHARED * table[name].median() for name in ERRORS}
    return with_known_digits(table.assign(**errors))[POINTS]


def move_in_words(name: str, point: int, points: Array, errors: Array) -> str:
    """As in "Hill(df=1) moves the median from 0.7 to 1.7", from the baseline's points and this prior's."""
    before, after = map(known_digits, points[:, point], _SHARED * errors)
    return f"{name} moves the {('median', 'lower limit', 'upper limit')[point]} from {before} to {after}"


def _verdict(
    names: list[str], points: Array, shifts: Array, scaling: float, is_in_conflict: bool
) -> tuple[str, float, str, float, str]:
    prior, point = map(int, np.unravel_index(np.abs(shifts).argmax(), shifts.shape))
    shift = shifts[prior, point]
    if len(names) == 1:
        verdict, words = "untested", UNTESTED
    elif abs(shift) > SENSITIVE_FROM:
        verdict = "sensitive"
        pair = points[[0, prior]]
        move = move_in_words(names[prior], point, pair, _USUAL_ERROR * np.ptp(pair, axis=1))
        words = f"The prior matters: {move}."
    elif is_in_conflict:
        verdict, words = (
            "robust",
            "No prior in the set moves it much, but a stated prior conflicts with the data.",
        )
    else:
        verdict, words = "robust", "The data decide: no prior in the set moves it much."
    return verdict, shift, names[prior], scaling, words
