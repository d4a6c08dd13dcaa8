"""`bvc.gauge`: the figures of AIAG's manual, with the posterior beside them."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike
from bvc._classical.fit import Fit
from bvc._model import Model
from bvc._studies import answers
from bvc._studies.gauges import verdicts
from bvc._studies.gauges.control import control_cells
from bvc._studies.gauges.forms import long_readings
from bvc._studies.gauges.result import Gauge
from bvc._studies.gauges.risks import RISKS, risk
from bvc._studies.gauges.sources import (
    SOURCES,
    GaugeLayout,
    classical_fit,
    classical_sources,
    interaction_p,
    layout_of,
    posterior_variances,
)
from bvc._support.arrays import Array
from bvc._support.display import number
from bvc._support.errors import (
    BoundaryWarning,
    BvcError,
    BvcWarning,
    DataWarning,
    check_level,
    distinct,
    emit,
    muted,
)
from bvc._support.quantities import ordered_index

_SPREAD, _CATEGORIES = 6.0, 1.41  # SDs in the study variation; AIAG's rounding of the root of 2
_FAR_RANGE = 1.4  # times the control limit


def gauge(
    data: Any,
    part: str = "part",
    operator: str | None = "operator",
    measurement: str | None = None,
    *,
    tolerance: float | None = None,
    limits: Sequence[float | None] | None = None,
    pool: float = 0.05,
    nested: bool | None = None,
    fixed_operators: bool = False,
    level: float = 0.95,
    posterior: bool = True,
    prior: PriorLike = None,
    seed: int | None = None,
    read: Mapping[str, Any] | None = None,
    **sampling: Any,
) -> Gauge:
    """Analyse a study of gauge repeatability and reproducibility, crossed, nested or unbalanced.

    Parameters
    ----------
    data : DataFrame or path
        A long table, or one of the usual forms: a column for each part, for each trial, or for each operator
        and trial. A form's rows and columns of averages and ranges are left out.
    part, operator : str
        The columns. The defaults also find names such as "Part No" and "Appraiser". ``operator=None`` is
        for a study without operators.
    measurement : str, optional
        The column of a long table, if several could be it.
    tolerance : float, optional
        The upper specification limit less the lower.
    limits : (float, float), optional
        The specification limits, of which one may be None. They give the risks of a wrong decision, and two
        give the tolerance too.
    pool : float, default 0.05
        In the classical figures, the interaction joins the repeatability if its p-value is above this. With
        1 it always stays. The posterior always keeps it.
    nested : bool, optional
        Whether each operator has their own parts, as in a destructive test. Give True if the operators use
        the same labels for different parts.
    fixed_operators : bool, default False
        Whether these are the only operators, and not a sample of them.
    level : float, default 0.95
    posterior : bool, default True
        False gives only the classical answers.
    prior : Prior, str or mapping, default Neutral()
        The components are "part", "operator", "part:operator" and "residual". Nested parts are the third.
    seed : int, optional
    read : mapping, optional
        Options of `bvc.read_table`, if `data` is a path.
    **sampling
        Passed to `Model.sample`.

    Returns
    -------
    Gauge
    """
    check_level(level)
    if isinstance(pool, bool) or not isinstance(pool, int | float) or not 0 <= pool <= 1:
        raise BvcError(f"pool is a p-value, between 0 and 1, not {pool!r}.")
    ends, tolerance = _specification(limits, tolerance)
    given = long_readings(data, part, operator, measurement, read)
    table, cautions = given.table, given.cautions
    layout = layout_of(table, nested, cautions)
    if fixed_operators and layout.kind == "alone":
        raise BvcError("fixed_operators is for a study with two or more operators.")
    with muted() as said:
        full = Model(layout.formula(layout.has_interaction), table)
        anova = full.anova("partial")
        p = interaction_p(layout, anova, cautions)
        fit = classical_fit(full, table, layout.formula(p <= pool, fixed_operators))
        sampling |= {"effects": True} if fixed_operators and posterior else {}
        post, of_posterior = answers.posterior_of(full, posterior, prior, seed, sampling)
        variances = posterior_variances(post, fixed_operators) if post else {}
        sources = layout.sources(variances, variances.get("operator", 0.0)) if post else {}
        found, draws = _table(layout, fit, sources, tolerance, level)
        risks = ends and _risks(
            layout, fit, sources | {"mean": post.draws("mean").ravel()} if post else {}, ends, level
        )
    readings = _in_order(table.dropna(), layout)
    cells = control_cells(readings)
    cautions += [*_in_these_terms(said, fit), *of_posterior, *_unusual(cells, readings, ends)]
    probabilities = verdicts.verdict_probabilities(draws)
    sentences = [*verdicts.findings(found, probabilities, risks), *verdicts.wide_ranges(cells, 1.0)]
    sentences += [verdicts.what_limits(layout, variances, fixed_operators)] if post else []
    lines = [line for line in full._description() if line[0] == "File"] + given.lines
    lines += [*_lines(layout, p, pool, fixed_operators, tolerance, ends), *answers.sampling_lines([post])]
    emit(distinct(cautions))
    common = (
        found,
        level,
        distinct(cautions),
        f"Gauge study of {given.name}",
        tuple(lines),
        tuple(sentences),
    )
    return Gauge(
        *common, ((full, post),), probabilities, risks, anova, fit, post, layout, readings, given.name
    )


def _specification(limits: Any, tolerance: Any) -> tuple[tuple[float, float] | None, float | None]:
    """The limits, with an infinite one for None, and the tolerance."""
    width = None if tolerance is None else answers.check_positive("tolerance", tolerance)
    if limits is None:
        return None, width
    try:
        low, high = (
            float(default if end is None else end)
            for end, default in zip(limits, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(limits, str) or not low < high or np.isinf([low, high]).all():
        raise BvcError(f"limits is (lower, upper), of which one may be None, not {limits!r}.")
    if np.isinf(high - low):
        return (low, high), width
    if width is not None and not np.isclose(width, high - low, rtol=1e-6, atol=0):
        raise BvcError(
            f"The limits are {high - low:g} apart, but the tolerance is {width:g}. Give one of them."
        )
    return (low, high), high - low


def _classical(layout: GaugeLayout, fit: Fit, source: str, level: float) -> tuple[Array, Array]:
    """The estimate and the limits of a source's variance, and of its share."""

    def variance(values: Mapping[str, Array]) -> Array:
        return classical_sources(layout, values)[source]

    def share(values: Mapping[str, Array]) -> Array:
        return variance(values) / classical_sources(layout, values)["total"]

    if source == "reproducibility" and layout.kind == "alone":
        return np.full(3, np.nan), np.full(3, np.nan)
    variances = np.array(fit._derive(f"the {source} variance", variance, level, None, None)[:3])
    if variances[0] > 0 and (source == "repeatability" or (source, layout.kind) == ("gauge", "alone")):
        exact = fit._interval("variance", "residual", None, level)
        variances[1:] = exact.lower, exact.upper
    if source == "total":
        return variances, np.ones(3)
    return variances, np.array(fit._derive(f"the {source} share", share, level, None, None)[:3])


def _table(
    layout: GaugeLayout, fit: Fit, sources: dict[str, Array], tolerance: float | None, level: float
) -> tuple[pd.DataFrame, dict[tuple[str, str], Array]]:
    """Every quantity rises or falls with a variance or a share, so only those need an interval."""
    rows: dict[tuple[str, str], Array] = {}
    draws: dict[tuple[str, str], Array] = {}
    for source in SOURCES:
        variance, share = _classical(layout, fit, source, level)
        rows |= _quantities(source, variance, share, tolerance)
        if sources and not np.isnan(variance[0]):
            draws |= _quantities(source, sources[source], sources[source] / sources["total"], tolerance)
    rows["categories", "gauge"] = rows["categories", "gauge"][[0, 2, 1]]
    order = list(dict.fromkeys(quantity for quantity, _ in rows))
    keys = sorted(rows, key=lambda key: order.index(key[0]))
    values = [[*rows[key], *answers.posterior_points(draws.get(key), level)] for key in keys]
    return pd.DataFrame(values, ordered_index(keys, ["quantity", "source"]), answers.COLUMNS), draws


def _quantities(
    source: str, variance: Array, share: Array, tolerance: float | None
) -> dict[tuple[str, str], Array]:
    found = {
        "variance": variance,
        "sd": np.sqrt(variance),
        "contribution": 100 * share,
        "study_variation": 100 * np.sqrt(share),
    }
    if tolerance is not None:
        found["tolerance"] = 100 * _SPREAD * np.sqrt(variance) / tolerance
    if source == "gauge":
        with np.errstate(divide="ignore"):
            found["categories"] = _CATEGORIES * np.sqrt((1 / share - 1).clip(0))
    return {(quantity, source): values for quantity, values in found.items()}


def _risks(
    layout: GaugeLayout, fit: Fit, draws: dict[str, Array], ends: tuple[float, float], level: float
) -> pd.DataFrame:
    def classical(name: str, values: Mapping[str, Array]) -> Array:
        own = classical_sources(layout, values)
        return risk(name, ends, values["mean"], own["part"], own["gauge"])

    rows = []
    for name, words in RISKS.items():
        found = fit._derive(f"the chance that {words}", functools.partial(classical, name), level, None, None)
        chances = risk(name, ends, draws["mean"], draws["part"], draws["gauge"]) if draws else None
        rows.append([*found[:3], *answers.posterior_points(chances, level)])
    return pd.DataFrame(rows, pd.Index(list(RISKS), name="risk"), answers.COLUMNS)


def _in_order(readings: pd.DataFrame, layout: GaugeLayout) -> pd.DataFrame:
    """For the charts: labels in the order of their first rows, and nested parts told apart."""
    labels = {name: readings[name].astype(str) for name in ("part", "operator") if name in readings}
    if layout.kind == "nested" and layout.counts.index.get_level_values("part").has_duplicates:
        labels["part"] = labels["operator"] + ":" + labels["part"]
    return readings.assign(**{name: pd.Categorical(own, own.unique()) for name, own in labels.items()})


def _in_these_terms(said: list[BvcWarning], fit: Fit) -> list[BvcWarning]:
    """One plain caution stands for those about a negative estimate."""
    kept = [caution for caution in said if not isinstance(caution, BoundaryWarning)]
    return [*kept, *answers.zero_cautions(fit)]


def _unusual(
    cells: pd.DataFrame, readings: pd.DataFrame, ends: tuple[float, float] | None
) -> list[BvcWarning]:
    """One study in five has a range just above its limit by chance, so only a far one gets a warning."""
    cautions: list[BvcWarning] = [*map(DataWarning, verdicts.wide_ranges(cells, _FAR_RANGE))]
    if ends and not readings["measurement"].between(*ends).any():
        cautions.append(
            DataWarning("No measurement lies within the limits. Check that they are in the same units.")
        )
    return cautions


def _lines(
    layout: GaugeLayout,
    p: float,
    pool: float,
    fixed_operators: bool,
    tolerance: float | None,
    ends: tuple[float, float] | None,
) -> list[tuple[str, str]]:
    repeats = " to ".join(map(str, dict.fromkeys([layout.counts.min(), layout.counts.max()])))
    who = f"{layout.operators} {'fixed ' * fixed_operators}operators"
    phrases = {
        "crossed": f"crossed with {who}",
        "nested": f"nested in {who}",
        "alone": "and no operators to compare",
    }
    study = (
        f"{layout.parts:,} parts {phrases[layout.kind]}; {layout.counts.sum():,} measurements, {repeats} in "
        "each cell"
    )
    lines = [("Study", study)]
    if not np.isnan(p):
        fate = (
            f"above {pool:g}, so the ANOVA figures pool it with the repeatability"
            if p > pool
            else f"not above {pool:g}, so it is kept"
        )
        lines.append(("Interaction", f"p = {number(p, 3)}, {fate}"))
    if ends:
        named = zip(("lower", "upper"), ends, strict=True)
        lines.append(("Limits", ", ".join(f"{name} {end:.10g}" for name, end in named if np.isfinite(end))))
    return lines + ([("Tolerance", f"{tolerance:.10g}")] if tolerance else [])
