"""A simulation study of estimators and intervals on one layout."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike, as_prior
from bvc._classical.given import Variances
from bvc._classical.intervals.by_name import INTERVALS
from bvc._classical.methods import METHODS
from bvc._model import Model
from bvc._studies import answers
from bvc._studies.layouts import Layout
from bvc._support.arrays import Array
from bvc._support.display import ordered_index
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    ConvergenceWarning,
    EstimateWarning,
    MethodError,
    PriorError,
    check_choice,
    check_count,
    check_level,
    emit,
    muted,
)
from bvc._support.progress import Progress
from bvc._support.seeds import seed_sequence
from bvc._support.threads import serial_blas

_BATCH = 10
Row = tuple[str, str]
_WARNED = -1  # in place of a row, among the reasons: a run was kept despite a warning


@dataclass(frozen=True)
class _Simulation:
    layout: Layout
    variances: Variances
    rows: list[Row]
    level: float
    methods: list[tuple[str, Any]]
    sampling: dict[str, Any]


def simulation_study(
    layout: Layout,
    variances: Variances,
    *,
    estimators: Sequence[str] | None = None,
    intervals: Sequence[str] = ("default",),
    priors: Sequence[PriorLike] = ("neutral",),
    quantities: Sequence[str | Row] | None = None,
    runs: int = 500,
    level: float = 0.95,
    seed: int | None = None,
    executor: Executor | None = None,
    **sampling: Any,
) -> pd.DataFrame:
    """Compare estimators, intervals and posteriors on data simulated from a layout.

    Parameters
    ----------
    layout : Layout
    variances : mapping or sequence
        The true values. The fixed effects are 0.
    estimators : sequence of str, optional
        Names for `Model.fit`. By default "reml" and "henderson3"; with slopes or unequal residuals, "reml".
    intervals : sequence of str
        Names for `Model.interval`, or "default".
    priors : sequence of priors
        One posterior for each, with its median as the estimate.
    quantities : sequence, optional
        Each a quantity, for all its components, or a (quantity, component) pair. By default the variances,
        the ICCs and the correlations.
    runs : int, default 500
    level : float, default 0.95
    seed : int, optional
    executor : concurrent.futures.Executor or Dask client, optional
    **sampling
        Passed to `Model.sample`.

    Returns
    -------
    pandas.DataFrame
        Indexed by (quantity, component, method), with the `true` value, `bias`, `mse`, `coverage`, median
        `width`, the Monte Carlo errors `bias_se` and `coverage_se`, and the number of runs that `failed`.
        A run in which a method gave no answer is left out of that method's figures, and warned of.
    """
    if not isinstance(layout, Layout):
        raise BvcError(f"simulation_study takes a planning.Layout, not a {type(layout).__name__}.")
    check_count("runs", runs, 2)
    check_level(level)
    named = layout._model._facts.quantities
    truth = layout._model._facts.variance_vector(variances)
    if estimators is None:
        estimators = ["reml"] if layout._model._facts.structures else ["reml", "henderson3"]
    if quantities is None:
        quantities = [kind for kind in ("variance", "icc", "correlation") if kind in dict(named.rows())]
    rows = []
    for wanted in _as_list(quantities):
        if isinstance(wanted, str):
            check_choice("quantity", wanted, dict(named.rows()))
        rows += [row for row in named.rows() if row[0] == wanted] if isinstance(wanted, str) else [wanted]
    true = np.array([named.target(*row).value(truth) for row in rows])
    if np.isnan(true).any():
        raise BvcError(
            f"The true correlation {rows[np.isnan(true).argmax()][1]} is undefined, since one of its "
            "variances is 0. Leave it out of quantities."
        )
    methods: list[tuple[str, Any]] = []
    for kind, names, known in (
        ("fit", estimators, METHODS),
        ("interval", intervals, ("default", *INTERVALS)),
    ):
        for name in _as_list(names):
            check_choice(f"{kind} method", name, known)
            methods.append((kind, name))
    methods += [("posterior", as_prior(prior)) for prior in _as_list(priors)]
    if not methods or not rows:
        raise BvcError("Name at least one quantity, and one estimator, interval or prior.")

    seeds = seed_sequence(seed).generate_state(2 * runs).reshape(runs, 2)
    task = functools.partial(_batch, _Simulation(layout, variances, rows, level, methods, sampling))
    batches = [seeds[start : start + _BATCH] for start in range(0, runs, _BATCH)]
    with Progress("Simulating", len(batches)) as bar:
        outputs = bar.map(task, batches, executor)
    values = np.concatenate([output[0] for output in outputs])
    reasons = {key: text for output in outputs for key, text in output[1].items()}
    names = [
        name if kind == "fit" else f"{name} interval" if kind == "interval" else f"posterior {name}"
        for kind, name in methods
    ]
    lines = {}
    unused = [] if _as_list(priors) else answers.unused_sampling(None, sampling)
    cautions: dict[tuple[str, str], BvcWarning] = {("", str(each)): each for each in unused}
    for place, row in enumerate(rows):
        for at, name in enumerate(names):
            line = lines[*row, name] = _figures(values[:, at, place], true[place], methods[at][0])
            if line["failed"]:
                reason = reasons.get((at, place), "Its estimate was undefined.")
                text = f"{name} gave no {row[0]} of {row[1]} in {line['failed']} of {runs} runs. {reason}"
                cautions.setdefault((name, reason), EstimateWarning(text))
    for at, name in enumerate(names):
        if (at, _WARNED) in reasons:
            cautions[name, ""] = EstimateWarning(
                f"{name} warned in some runs, which were kept: {reasons[at, _WARNED]}"
            )
    table = pd.DataFrame(list(lines.values()), ordered_index(lines, ["quantity", "component", "method"]))
    table.attrs["warnings"] = [str(caution) for caution in cautions.values()]
    emit(cautions.values())
    return table


def _as_list(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


def _figures(values: Array, true: float, kind: str) -> dict[str, float]:
    kept = values[~np.isnan(values[:, 1 if kind == "interval" else 0])]
    line = {
        "true": true,
        **dict.fromkeys(("bias", "mse", "coverage", "width", "bias_se", "coverage_se"), np.nan),
    }
    estimate, lower, upper = kept.T
    if len(kept) > 1 and kind != "interval":
        line |= {"bias": estimate.mean() - true, "mse": ((estimate - true) ** 2).mean()}
        line["bias_se"] = estimate.std(ddof=1) / np.sqrt(len(kept))
    if len(kept) > 1 and kind != "fit":
        covered = ((lower <= true) & (true <= upper)).mean()
        line |= {"coverage": covered, "coverage_se": np.sqrt(covered * (1 - covered) / len(kept))}
        line["width"] = np.quantile(upper - lower, 0.5, method="nearest")
    return line | {"failed": len(values) - len(kept)}


def _batch(study: _Simulation, seeds: Array) -> tuple[Array, dict[tuple[int, int], str]]:
    """(runs, methods, rows, estimate and limits), and a reason for each method and row that failed."""
    values = np.full((len(seeds), len(study.methods), len(study.rows), 3), np.nan)
    reasons: dict[tuple[int, int], str] = {}
    with muted(), serial_blas():
        for run, (data_seed, method_seed) in enumerate(seeds.tolist()):
            model = study.layout._declare(study.layout.simulate(study.variances, seed=data_seed))
            for at, (kind, name) in enumerate(study.methods):
                answer = _answerer(study, model, kind, name, method_seed)
                for place, row in enumerate(study.rows):
                    try:
                        values[run, at, place], result = answer(row)
                    except (MethodError, PriorError) as error:
                        reasons[at, place] = str(error)
                        continue
                    for caution in result.warnings:
                        if isinstance(caution, ConvergenceWarning):
                            reasons[at, _WARNED] = str(caution)
    return values, reasons


def _answerer(study: _Simulation, model: Model, kind: str, name: Any, seed: int) -> Any:
    """A function from a row to ((estimate, lower, upper), the result that gave them)."""

    @functools.cache
    def result() -> Any:
        if kind == "fit":
            return model.fit(name)
        return model.sample(name, **{"seed": seed, "progress": False, **study.sampling})

    def answer(row: Row) -> tuple[Any, Any]:
        if kind == "interval":
            options: dict[str, Any] = {"seed": seed} if name == "bootstrap" else {}
            interval = model.interval(*row, None if name == "default" else name, study.level, **options)
            return (np.nan, interval.lower, interval.upper), interval
        if kind == "fit":
            estimate = result()._estimates.value(model._facts.quantities.target(*row))
            return (estimate, np.nan, np.nan), result()
        return answers.posterior_points(result().draws(*row), study.level), result()

    return answer
