"""`bvc.gauge`: the figures of AIAG's manual, with the posterior beside them."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike
from bvc._classical.fit import Fit
from bvc._model import Model
from bvc._studies import answers, samples
from bvc._studies.gauges import verdicts
from bvc._studies.gauges.control import control_cells
from bvc._studies.gauges.figures import (
    GaugeAnalysis,
    drawn_sources,
    gauge_table,
    percentage_draws,
    risk_table,
)
from bvc._studies.gauges.forms import GaugeData, long_readings
from bvc._studies.gauges.pivots import gauge_pivots
from bvc._studies.gauges.result import Gauge
from bvc._studies.gauges.several import Gauges
from bvc._studies.gauges.sources import (
    GaugeLayout,
    classical_fit,
    estimated_sources,
    fixed_spread,
    interaction_p,
    layout_of,
    posterior_variances,
)
from bvc._studies.gauges.specification import Specification, specification, specifications
from bvc._studies.limits import past_the_boundary
from bvc._studies.prior_sensitivity import inquiry_of
from bvc._support.display import number
from bvc._support.errors import (
    BoundaryWarning,
    BvcError,
    BvcWarning,
    DataWarning,
    check_level,
    distinct,
    emit,
    listing,
    muted,
)
from bvc._support.seeds import chosen_seed

_FAR_RANGE = 1.4  # times the control limit

Limits = Sequence[float | None]


@dataclass(frozen=True)
class _Settings:
    """The arguments of `gauge` that are the same for every characteristic."""

    pool: float
    nested: bool | None
    fixed_operators: bool
    level: float
    posterior: bool
    prior: PriorLike
    seed: int
    sampling: dict[str, Any]


def gauge(
    data: Any,
    part: str = "part",
    operator: str | None = "operator",
    measurement: str | None = None,
    *,
    by: str | Literal[False] | None = None,
    tolerance: float | Mapping[Any, float] | None = None,
    limits: Limits | Mapping[Any, Limits] | None = None,
    pool: float = 0.05,
    nested: bool | None = None,
    fixed_operators: bool = False,
    level: float = 0.95,
    posterior: bool = True,
    prior: PriorLike = None,
    seed: int | None = None,
    read: Mapping[str, Any] | None = None,
    **sampling: Any,
) -> Gauge | Gauges:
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
    by : str or False, optional
        A column of characteristics, each of which is analysed on its own. Without it, a table that seems to
        hold several is refused. False pools them.
    tolerance : float, optional
        The upper specification limit less the lower. With `by`, it may be a mapping from characteristic.
    limits : (float, float), optional
        The specification limits, of which one may be None. They give the tolerance, and the risks of a wrong
        decision. With `by`, they may be a mapping from characteristic.
    pool : float, default 0.05
        In the classical estimates, the interaction joins the repeatability if its p-value is above this. With
        1 it always stays. The intervals and the posterior always keep it.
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
    Gauge, or Gauges with `by`
    """
    check_level(level)
    if isinstance(pool, bool) or not isinstance(pool, int | float) or not 0 <= pool <= 1:
        raise BvcError(f"pool is a p-value, between 0 and 1, not {pool!r}.")
    for name, value in {"nested": nested, "fixed_operators": fixed_operators}.items():
        if not isinstance(value, bool | np.bool_ | None):
            raise BvcError(f"{name} must be True or False, not {value!r}.")
    column = samples.check_by(by)
    settings = _Settings(
        pool, nested, bool(fixed_operators), level, posterior, prior, chosen_seed(seed), sampling
    )
    given = long_readings(data, part, operator, measurement, by, read)
    study: Gauge | Gauges
    if column is None:
        study = _one(given, specification(limits, tolerance), settings)
    else:
        study = _several(given, column, limits, tolerance, settings)
    emit(study.warnings)
    return study


def _several(given: GaugeData, by: str, limits: Any, tolerance: Any, settings: _Settings) -> Gauges:
    cautions = list(given.cautions)
    labels = given.table.pop("by")
    tables = samples.split(given.table, labels, by, cautions)
    specs = specifications(limits, tolerance, list(tables))
    studies, skipped = samples.each_sample(
        tables, lambda label, table: _one(GaugeData(table, label, [], []), specs[label], settings)
    )
    cautions += samples.sample_cautions(
        by, {label: [*study.warnings] for label, study in studies.items()}, skipped
    )
    lines = [line for line in next(iter(studies.values()))._lines if line[0] == "File"] + given.lines
    lines += [("Characteristics", f"{len(studies):,}, by {by}: {listing(studies)}")]
    lines += [
        (heading, f"{label}: {text}")
        for label, study in studies.items()
        for heading, text in study._lines
        if heading not in ("File", "Prior", "Seed")
    ]
    return Gauges(
        table=samples.joined({label: study.table for label, study in studies.items()}, by),
        level=settings.level,
        warnings=distinct(cautions),
        _title=f"Gauge study of {given.name}, by {by}",
        _lines=(*lines, *answers.sampling_lines(study.posterior for study in studies.values())),
        _sentences=tuple(
            f"For {by} {label}, t{study.words.removeprefix('T')}" for label, study in studies.items()
        ),
        _sources=tuple(study._sources[0] for study in studies.values()),
        _inquiries={label: study._inquiries[""] for label, study in studies.items() if study.posterior},
        studies=studies,
        skipped=skipped,
        _by=by,
    )


def _one(given: GaugeData, spec: Specification, settings: _Settings) -> Gauge:
    table, cautions, is_fixed = given.table, given.cautions, settings.fixed_operators
    layout = layout_of(table, settings.nested, cautions)
    if is_fixed and layout.kind == "alone":
        raise BvcError("fixed_operators is for a study with two or more operators.")
    readings = _in_order(table.dropna(), layout)
    spec.check_units(readings["measurement"])
    mean = float(readings["measurement"].mean())
    sampling = settings.sampling | ({"effects": True} if is_fixed and settings.posterior else {})
    with muted() as said:
        full = Model(layout.formula(layout.has_interaction), table)
        anova = full.anova("partial")
        p = interaction_p(layout, anova, cautions)

        def model_of(with_interaction: bool, with_fixed: bool) -> Model:
            formula = layout.formula(with_interaction, with_fixed)
            return full if formula == full.formula else Model(formula, table)

        is_tested = not np.isnan(p)
        fit = classical_fit(model_of(p <= settings.pool, is_fixed))
        spread = fixed_spread(classical_fit(model_of(is_tested, True))) if is_fixed else None
        unpooled = model_of(is_tested, False)
        pivots = gauge_pivots(unpooled, layout, mean, spread, settings.level)
        post, of_posterior = answers.posterior_of(
            full, settings.posterior, settings.prior, settings.seed, sampling
        )
        variances = posterior_variances(post, is_fixed) if post else {}
        drawn = drawn_sources(layout, spec, is_fixed, post) if post else {}
        estimates = estimated_sources(layout, fit, is_fixed) | {"mean": np.array([mean])}
        analysis = GaugeAnalysis(layout, estimates, pivots, drawn)
        figures, draws = gauge_table(analysis, spec)
        if (classical_fit(unpooled).raw_components < 0).any():
            figures = past_the_boundary(figures, ["repeatability"], [])
        risks = risk_table(analysis, spec.ends) if spec.ends else None
    cells = control_cells(readings)
    cautions += [*_in_these_terms(said, fit), *of_posterior]
    # One study in five has a range just above its limit by chance, so only a far one gets a warning.
    cautions += map(DataWarning, verdicts.wide_ranges(cells, _FAR_RANGE))
    probabilities = verdicts.verdict_probabilities(draws)
    sentences = [*verdicts.findings(figures, probabilities, risks), *verdicts.wide_ranges(cells, 1.0)]
    sentences += [verdicts.what_limits(layout, variances, is_fixed)] if post else []
    lines = [line for line in full._facts.description() if line[0] == "File"] + given.lines
    lines += [*_lines(layout, p, settings.pool, is_fixed), *spec.lines(mean), *answers.sampling_lines([post])]
    asked = verdicts.asked_figures(figures, functools.partial(percentage_draws, layout, spec, is_fixed))
    return Gauge(
        table=figures,
        level=settings.level,
        warnings=distinct(cautions),
        _title=f"Gauge study of {given.name}",
        _lines=tuple(lines),
        _sentences=tuple(sentences),
        _sources=((full, post),),
        _inquiries={"": inquiry_of(full, post, settings.prior, sampling, settings.level, asked)}
        if post
        else {},
        probabilities=probabilities,
        risks=risks,
        anova=anova,
        fit=fit,
        posterior=post,
        _layout=layout,
        _readings=readings,
        _name=given.name,
    )


def _in_order(readings: pd.DataFrame, layout: GaugeLayout) -> pd.DataFrame:
    """For the charts: labels in the order of their first rows, and nested parts told apart."""
    labels = {name: readings[name].astype(str) for name in ("part", "operator") if name in readings}
    if layout.kind == "nested" and layout.counts.index.get_level_values("part").has_duplicates:
        labels["part"] = labels["operator"] + ":" + labels["part"]
    return readings.assign(
        **{name: pd.Categorical(column, column.unique()) for name, column in labels.items()}
    )


def _in_these_terms(said: list[BvcWarning], fit: Fit) -> list[BvcWarning]:
    """One plain caution stands for those about a negative estimate."""
    kept = [caution for caution in said if not isinstance(caution, BoundaryWarning)]
    return [*kept, *answers.zero_cautions(fit)]


def _lines(layout: GaugeLayout, p: float, pool: float, fixed_operators: bool) -> list[tuple[str, str]]:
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
            f"above {pool:g}, so the ANOVA estimates pool it with the repeatability"
            if p > pool
            else f"not above {pool:g}, so it is kept"
        )
        lines.append(("Interaction", f"p = {number(p, 3)}, {fate}"))
    return lines
