"""All calls to ArviZ, and the differences between its versions 0.23 (InferenceData) and 1 (DataTree)."""

from __future__ import annotations

import functools
import warnings
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bvc._support.arrays import Array

# Vehtari et al.'s (2021) tail ESS. Left to itself, ArviZ 1 takes it at other quantiles than ArviZ 0.23.
_TAILS = (0.05, 0.95)
_FEWEST_TO_SMOOTH = 25  # a fifth of them make the shortest tail that ArviZ fits


@functools.cache
def arviz() -> Any:
    """The module. Version 0.23 announces its successor on import, which is no news about the user's model."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, message=r"\s*ArviZ is undergoing")
        import arviz

    return arviz


@functools.cache
def _is_version_one() -> bool:
    return int(metadata.version("arviz").split(".")[0]) >= 1


def container(groups: dict[str, Any]) -> Any:
    """ArviZ's own container for these xarray datasets."""
    import xarray

    return xarray.DataTree.from_dict(groups) if _is_version_one() else arviz().InferenceData(**groups)


def groups_of(idata: Any) -> dict[str, Any]:
    """The datasets in a container."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def _dataset(values: Array) -> Any:
    import xarray

    dims = ("chain", "draw", "column")[: values.ndim]
    coords = {name: np.arange(size) for name, size in zip(dims, values.shape, strict=True)}
    return xarray.Dataset({"x": (dims, values)}, coords)


def diagnostics(values: Array) -> dict[str, Array]:
    """ess_bulk, ess_tail and r_hat for each column of (chains, draws, columns). One chain has no r_hat.

    ArviZ's array layer serves beside either version, and the rest takes another second or two to import.
    """
    from arviz_stats.base import array_stats as layer

    columns = np.moveaxis(values, 2, 0)
    with np.errstate(all="ignore"):
        by_name = {
            "ess_bulk": [layer.ess(column, method="bulk") for column in columns],
            "ess_tail": [layer.ess(column, method="tail", prob=_TAILS) for column in columns],
            "r_hat": [layer.rhat(column) if len(column) > 1 else np.nan for column in columns],
        }
    return {name: np.array(column, dtype=float) for name, column in by_name.items()}


def good_k(draws: int) -> float:
    """The largest Pareto k at which so many draws can be reweighted (Vehtari et al. 2024)."""
    return float(min(1 - 1 / np.log10(draws), 0.7))


def smoothed_weights(log_ratios: Array) -> tuple[Array, Array]:
    """Pareto-smoothed importance weights, from the logs of target over proposal with the draws last.

    Returns the logs of weights that sum to 1, and Pareto's k, to be held against `good_k`. It is 0 where the
    largest ratios are equal, and infinite where the draws are too few or one of them has nearly all weight.
    A ratio may be zero.
    """
    from arviz_stats.base import array_stats as layer

    ratios = np.asarray(log_ratios, dtype=float).reshape(-1, np.shape(log_ratios)[-1])
    with np.errstate(all="ignore"):
        log_weights, k = special.log_softmax(ratios, axis=-1), np.full(len(ratios), np.inf)
        if ratios.shape[1] >= _FEWEST_TO_SMOOTH:
            length = int(min(ratios.shape[1] / 5, 3 * np.sqrt(ratios.shape[1])))
            tail = np.partition(log_weights, -length, axis=-1)[:, -length:]
            is_level = np.ptp(tail, axis=-1) < 1e-9
            k[is_level] = 0.0
            if (fitted := ~is_level & np.isfinite(tail).all(axis=-1)).any():
                # ArviZ takes a log-likelihood, which is minus the log ratio.
                smoothed, shapes = layer.psislw(-log_weights[fitted])
                has_fit = np.isfinite(shapes) & ~np.isnan(smoothed).any(axis=-1)
                places = np.flatnonzero(fitted)[has_fit]
                log_weights[places], k[places] = smoothed[has_fit], shapes[has_fit]
    return log_weights.reshape(np.shape(log_ratios)), k.reshape(np.shape(log_ratios)[:-1])


def elpd_data(
    elpd: Array, k: Array, parameters: float, draws: int, is_doubtful: bool, coords: dict[str, Array]
) -> Any:
    """What ArviZ's `loo` returns, from each fold's log density and Pareto k. `parameters` is its p_loo."""
    import xarray

    pointwise, shapes = (xarray.DataArray(values, coords, list(coords)) for values in (elpd, k))
    total, error = float(elpd.sum()), float(np.sqrt(len(elpd) * elpd.var()))
    sizes = {"n_samples": draws, "n_data_points": len(elpd), "warning": is_doubtful}
    rest = {"pareto_k": shapes.rename("pareto_shape"), "scale": "log", "good_k": good_k(draws)}
    if _is_version_one():
        kind = getattr(arviz(), "ELPDDataLOO", None) or functools.partial(arviz().ELPDData, kind="loo")
        return kind(elpd=total, se=error, p=parameters, elpd_i=pointwise, **sizes, **rest)
    fields = {
        "elpd_loo": total,
        "se": error,
        "p_loo": parameters,
        **sizes,
        "loo_i": pointwise.rename("loo_i"),
        **rest,
    }
    return arviz().ELPDData(data=list(fields.values()), index=list(fields))


def elpd_parts(result: Any) -> tuple[dict[str, float], pd.DataFrame]:
    """From `elpd_data`: its elpd, se and p; and each fold's elpd and pareto_k."""
    names = ("elpd", "se", "p", "elpd_i") if _is_version_one() else ("elpd_loo", "se", "p_loo", "loo_i")
    elpd, error, parameters, pointwise = (result[name] for name in names)
    table = pd.DataFrame({"elpd": pointwise.to_series(), "pareto_k": result["pareto_k"].to_series()})
    return {"elpd": elpd, "se": error, "p": parameters}, table


def highest_density(values: Array, level: float) -> Array:
    """The limits (2, columns) of the shortest intervals."""
    return arviz().hdi(_dataset(values), level)["x"].transpose(..., "column").to_numpy()
