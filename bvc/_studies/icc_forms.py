"""The classical single-rater ICCs, from a model's mean squares or directly from a complete table."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from bvc._classical.intervals.generalized import pivot_limits
from bvc._classical.moments.chi_squares import even_sample
from bvc._model import Model
from bvc._quantities.totals import Target
from bvc._studies.plain_figures import expected_squares
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, MethodError

Figures = dict[str, float]
STANDARD = ("standard_lower", "standard_upper")


def _form(squares: Array, df: Array, expected: Array, level: float) -> Figures:
    """The first component's share, with our limits and with Fleiss and Shrout's (1978).

    With two mean squares theirs are exact. With more they ignore how little a few raters say of the raters'
    variance, and ours are those of the generalised pivot.
    """
    inverse = np.linalg.inv(expected)
    top, bottom = inverse[0], inverse.sum(axis=0)

    def share(divisor: float) -> float:
        scaled = np.append(squares[0] / divisor, squares[1:])
        return float(top @ scaled / (bottom @ scaled)) if bottom @ scaled > 0 else -np.inf

    if not squares[1:].any():
        return dict.fromkeys(("estimate", "lower", "upper", *STANDARD), 1.0)
    parts = (share(1.0) * bottom - top)[1:] * squares[1:]
    several = np.count_nonzero(parts) > 1 and parts.sum() > 0
    freedom = parts.sum() ** 2 / (parts**2 / df[1:]).sum() if several else df[1 + np.abs(parts).argmax()]
    tails = ((1 - level) / 2, (1 + level) / 2)
    limits = standard = [share(special.fdtri(df[0], freedom, 1 - tail)) for tail in tails]
    if len(df) > 2:
        # The targets' variance may be negative, as in the estimate and in the other forms.
        targets, *others = inverse @ (squares * df / even_sample(df)).T
        errors = (np.maximum(others, 0.0).sum(axis=0), np.sum(others, axis=0))
        truncated, untruncated = (targets / np.maximum(targets + each, 1e-100) for each in errors)
        limits = list(pivot_limits(truncated, untruncated, tails[0]))
    return dict(zip(("estimate", "lower", "upper", *STANDARD), (share(1.0), *limits, *standard), strict=True))


def from_model(
    model: Model, anova: pd.DataFrame, counted: list[str], level: float, cautions: list[BvcWarning]
) -> Figures:
    """The target's share of the `counted` components; empty if the mean squares do not estimate it."""
    anova = anova.loc[counted]
    expected = expected_squares(anova, counted).to_numpy()
    if not np.isfinite(expected).all() or np.linalg.cond(expected) > 1e12:
        return {}
    form = _form(anova["ms"].to_numpy(), anova["df"].to_numpy(), expected, level)
    top, bottom = (np.isin(model.components, names) * 1.0 for names in (["target"], counted))
    share = Target("share", "target", top, bottom)
    if len(counted) == 2:
        form |= _exact_limits(model, level)
    elif not model._facts.fits_exactly and model._facts.is_too_unbalanced(
        share, level, form["lower"], form["upper"]
    ):
        interval = model._facts.interval_of(share, level)
        form |= {"lower": interval.lower, "upper": interval.upper}
        cautions += interval.warnings
    test = anova.loc["target"]
    return form | {"F": test["F"], "df1": test["df"], "df2": test["df_denominator"], "p": test["p"]}


def _exact_limits(model: Model, level: float) -> Figures:
    """Wald's exact limits where they are positive; they cross zero together with the approximate ones."""
    try:
        exact = model.interval("ratio", "target", "wald_exact", level)
    except MethodError:
        return {}
    limits = {"lower": exact.lower, "upper": exact.upper}
    return {name: ratio / (1 + ratio) for name, ratio in limits.items() if ratio > 0}


def complete_matrix(table: pd.DataFrame) -> Array | None:
    """The ratings by target and rater, if each rater rated each target exactly once."""
    if "rater" not in table:
        return None
    (rows, targets), (columns, raters) = (_coded(table[name]) for name in ("target", "rater"))
    shape = (len(targets), len(raters))
    if min(shape) < 2 or len(table) != shape[0] * shape[1] or min(rows.min(), columns.min()) < 0:
        return None
    matrix = np.full(len(table), np.nan)
    matrix[columns * shape[0] + rows] = table["rating"].to_numpy()
    if not np.abs(matrix).max() < 1e50:  # a gap, or a value that a model would refuse
        return None
    return matrix.reshape(shape[::-1]).T


def _coded(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes from 0, or -1 where a model must judge the labels. Consecutive integers need no hashing."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy(dtype=np.int64)
        low, high = int(values.min()), int(values.max())
        if high - low < len(values) and np.bincount(values - low).all():
            return values - low, pd.RangeIndex(low, high + 1)
    codes, labels = pd.factorize(column)
    if labels.dtype.kind == "O":
        texts = {str(label).strip() for label in labels.tolist()}
        codes = codes if "" not in texts and len(texts) == len(labels) else np.full_like(codes, -1)
    return codes, labels


def from_matrix(matrix: Array, level: float) -> dict[str, Figures] | None:
    """The three forms of a complete table; None if only a model can judge its tiny residual."""
    (n, k), centre = matrix.shape, matrix.mean()
    deviations = matrix - centre
    rows, columns = deviations.mean(axis=1), deviations.mean(axis=0)
    deviations -= rows[:, None]
    deviations -= columns - columns.mean()
    targets, raters = k * n * rows.var(), n * k * columns.var()
    error = float(np.einsum("ij,ij->", deviations, deviations))
    rounding = 1e-28 * (targets + raters + n * k * centre**2)
    if error <= rounding < 1e-12 * min(targets, raters):
        error = 0.0
    elif error <= 1e-10 * (targets + raters) + 1e-24 * n * k * centre**2 + 1e-90:
        return None
    tables = {
        "ICC1": ([targets, raters + error], [n - 1, n * (k - 1)], [[k, 1], [0, 1]]),
        "ICC2": (
            [targets, raters, error],
            [n - 1, k - 1, (n - 1) * (k - 1)],
            [[k, 0, 1], [0, n, 1], [0, 0, 1]],
        ),
        "ICC3": ([targets, error], [n - 1, (n - 1) * (k - 1)], [[k, 1], [0, 1]]),
    }
    forms = {}
    for name, (sums, df, expected) in tables.items():
        squares = np.divide(sums, df)
        test = {"F": squares[0] / squares[-1] if squares[-1] else np.inf, "df1": df[0], "df2": df[-1]}
        test["p"] = special.fdtrc(df[0], df[-1], test["F"])
        forms[name] = _form(squares, np.array(df), np.array(expected, dtype=float), level) | test
    return forms
