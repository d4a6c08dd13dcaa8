"""`bvc.heritability`: the forms that breeders report for a trial, and the narrow sense with relatives."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike
from bvc._bayes.results.posterior import Posterior
from bvc._classical.fit import Fit
from bvc._model import Model, require_model
from bvc._structures.families.registry import scale_lines
from bvc._studies import answers
from bvc._studies.answer_plots import paired_intervals
from bvc._studies.answers import Exhibit, Study
from bvc._studies.facets import term_named
from bvc._studies.limits import default_limits, past_the_boundary
from bvc._studies.prior_sensitivity import Figure, inquiry_of
from bvc._support import drawing
from bvc._support.arrays import Array
from bvc._support.errors import (
    BvcWarning,
    EstimateWarning,
    MethodError,
    check_level,
    distinct,
    emit,
    listing,
    muted,
)

_NAMES = {"standard": "standard", "cullis": "Cullis", "piepho": "Piepho", "narrow": "narrow-sense"}
_NOTES = {
    "standard": (
        "The standard form is that of a genotype's mean over its plots, as if the trial were balanced."
    ),
    "cullis": (
        "Cullis's form rests on the errors of the predicted differences between genotypes, and suits an "
        "unbalanced trial."
    ),
    "piepho": "Piepho's form rests on those of the adjusted means, with the genotypes taken as fixed.",
    "narrow": (
        "The narrow-sense heritability is the additive genetic share of the variance of one record, after "
        "the fixed effects."
    ),
}
_LEAST_ERROR = 1e-20  # of the genetic variance
_NANOSECONDS_FOR_A_FORM, _FEWEST_DRAWS, _MOST_DRAWS = 2e9, 200, 1000


@dataclass(frozen=True, repr=False, eq=False)
class Heritability(Study):
    """The result of `bvc.heritability`. It also has the `words`, `level` and `warnings` of every study.

    Attributes
    ----------
    table : pandas.DataFrame
        By form: `standard`, `cullis` and `piepho`; or `narrow` for related levels, by (trait, form) if there
        are several traits.
    fit : Fit
    posterior : Posterior or None
    """

    fit: Fit
    posterior: Posterior | None

    def plot(self, ax: Any = None) -> Any:
        """Plot each form's classical and posterior interval.

        Parameters
        ----------
        ax : Axes or Figure, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        (axis,) = drawing.panels(ax, 1, (6.0, 1.0 + 0.45 * len(self.table)))
        paired_intervals(axis, self._named(), self.fit.method.upper(), "Heritability")
        axis.set_xlim(0, 1)
        return axis

    def _named(self) -> pd.DataFrame:
        return self.table.set_axis(list(map(_name_of, self.table.index)))

    def _exhibits(self) -> list[Exhibit]:
        method, forms = self.fit.method.upper(), self.table.index.unique("form")
        shown = answers.side_by_side(self._named(), method, self.level)
        shown = answers.three_decimals(shown)
        return [
            Exhibit("Heritability", shown, note=" ".join(_NOTES[form] for form in forms)),
            Exhibit("Chart", draw=self.plot, note=f"Each form with its {100 * self.level:g}% intervals."),
            Exhibit(f"Components, by {method}", self.fit.components.to_frame()),
        ]

    def _further_keys(self) -> dict[str, Any]:
        return {"method": self.fit.method, "components": self.fit.components}


def _name_of(row: Any) -> str:
    return f"{_NAMES[row[1]]}, {row[0]}" if isinstance(row, tuple) else _NAMES[row]


def heritability(
    model: Model,
    genotype: str,
    *,
    level: float = 0.95,
    posterior: bool = True,
    prior: PriorLike = None,
    seed: int | None = None,
    **sampling: Any,
) -> Heritability:
    """Compute the heritability of a variety trial in three forms, or the narrow-sense one of related levels.

    Parameters
    ----------
    model : Model
        With the genotypes as a random term, such as ``"yield ~ rep + (1|gen) + (1|rep:block)"``.
    genotype : str
        That term. If it has a pedigree or a matrix, the result is its share of the total variance. Repeated
        records then need a term for the permanent environment.
    level : float, default 0.95
    posterior : bool, default True
        False gives only the classical answers.
    prior : Prior, str or mapping, default Neutral()
    seed : int, optional
    **sampling
        Passed to `Model.sample`.

    Returns
    -------
    Heritability
    """
    require_model(model, "heritability")
    check_level(level)
    term, link = term_named(model, genotype, "genotype"), model._facts.quantities.link
    facts = next(each for each in model._facts.outline()["terms"] if each["name"] == term)
    is_related = "related" in facts
    if is_related:
        _require_permanent_environment(model, term, facts["max_rows"])
    else:
        _require_a_trial(model, term)
    cautions, lines = list(model.warnings), [("Genotype", term), *scale_lines(link)]
    with muted() as said:
        fit = model.fit()
        post, of_posterior = answers.posterior_of(model, posterior, prior, seed, sampling)
        if is_related:
            table = _narrow(model, term, fit, post, level)
        else:
            table = _of_a_trial(model, term, fit, post, level, cautions, lines)
            if (fit.components.drop(term) <= 0).any():
                table = past_the_boundary(table, list(table.index), [])
    warnings = distinct([*cautions, *said, *of_posterior])
    emit(warnings[len(model.warnings) :])
    sentences = tuple(
        f"The {_NAMES[row[1]]} heritability of {row[0]} is "
        f"{answers.both_answers(values, fit.method.upper())}."
        if isinstance(row, tuple)
        else f"The {_NAMES[str(row)]} heritability is {answers.both_answers(values, fit.method.upper())}."
        for row, values in table.dropna(subset="estimate").iterrows()
    )
    description = (*model._facts.description(), *lines, *answers.sampling_lines([post]))
    title = f"Heritability of {' and '.join(model._facts.quantities.traits or [model._facts.response_name])}"
    inquiries = {}
    if post:
        asked = _asked_figures(model, term, table, fit, level)
        inquiries[""] = inquiry_of(model, post, prior, sampling, level, asked)
    return Heritability(
        table,
        level,
        warnings,
        title,
        description,
        sentences,
        ((model, post),),
        fit,
        post,
        _inquiries=inquiries,
    )


def _standard_odds(term: str, divisors: Mapping[str, float], values: Mapping[str, Array]) -> Array:
    error = sum(values[name] / count for name, count in divisors.items())
    # A pivot's components may be negative, but the error is not.
    return values[term] / np.maximum(error, _LEAST_ERROR * np.abs(values[term]))


def _standard_draws(term: str, divisors: Mapping[str, float], post: Posterior) -> Array:
    return 1 - 1 / (1 + post.draws(functools.partial(_standard_odds, term, divisors)))


def _asked_figures(model: Model, term: str, table: pd.DataFrame, fit: Fit, level: float) -> dict[str, Figure]:
    """The forms that need no factorisation for each draw. Failing those, the heritability of one record."""
    draws_of: Callable[[Posterior], Array]
    figures, method = {}, fit.method.upper()
    for row, values in table.iterrows():
        trait, form = row if isinstance(row, tuple) else ("", str(row))
        if form == "narrow":
            draws_of = methodcaller("draws", "share", f"{trait}|{term}" if trait else term)
        elif form == "standard":
            draws_of = functools.partial(_standard_draws, term, _divisors(model, term))
        else:
            continue
        name = f"{_NAMES[form]} heritability" + f" of {trait}" * bool(trait)
        figures[name] = Figure(f"the {name}", draws_of, values, method)
    if figures:
        return figures
    with muted():
        limits = default_limits(model, "share", [term], level)
    name, values = (
        "heritability of one record",
        pd.Series([fit.estimates()["share", term], *limits], answers.CLASSICAL),
    )
    return {name: Figure(f"the {name}", methodcaller("draws", "share", term), values, method)}


def _require_permanent_environment(model: Model, term: str, most: int) -> None:
    """Whatever else the records of one individual share would count as additive genetic variance."""
    if most < 2:
        return
    cells, groupings = model.cells()["count"].reset_index(name=" records"), model._facts.groupings()
    records = cells.groupby(list(groupings[term]), observed=True)[" records"].sum()
    if records.max() < 2:  # the parents of an overlay are in many crosses, of which none is repeated
        return
    outline = model._facts.outline()
    for other in (groupings[each["name"]] for each in outline["terms"] if "related" not in each):
        together = cells.drop_duplicates(list({*groupings[term], *other}))
        if len(together) == len(records) == len(together.drop_duplicates(list(other))):
            return
    raise MethodError(
        f"A level of {term} has up to {most:,} records, and the model has no term for their "
        "permanent environment, or for a line's non-additive value. That would count as heritable. Copy the "
        f'labels of {term} to a column pe, which is not related, and fit "{outline["formula"]} + (1|pe)".'
    )


def _require_a_trial(model: Model, term: str) -> None:
    barred = [
        name for name in model._facts.structures if name not in ("residual_by", "weights", "known_variance")
    ]
    if barred:
        raise MethodError(
            f"The levels of {term} are unrelated, and the heritabilities of a trial do not apply to a model "
            f"with {listing(barred)}. The share of {term} in the summary is its heritability for single "
            "records."
        )


def _narrow(model: Model, term: str, fit: Fit, post: Posterior | None, level: float) -> pd.DataFrame:
    traits, estimates, rows = model._facts.quantities.traits, fit.estimates(), []
    for name in [f"{trait}|{term}" for trait in traits] or [term]:
        interval = model.interval("share", name, level=level)
        points = answers.posterior_points(post.draws("share", name) if post else None, level)
        rows.append([estimates["share", name], interval.lower, interval.upper, *points])
    index = pd.MultiIndex.from_product([traits, ["narrow"]], names=["trait", "form"])
    return pd.DataFrame(rows, index if traits else pd.Index(["narrow"], name="form"), answers.COLUMNS)


def _divisors(model: Model, term: str) -> dict[str, float]:
    """The harmonic mean, over the genotypes, of their numbers of plots and of each interaction's levels."""
    cells, groupings = model.cells()["count"].reset_index(name=" plots"), model._facts.groupings()
    genotype = list(groupings[term])
    counts = {"residual": cells.groupby(genotype, observed=True)[" plots"].sum()}
    for each in model._facts.outline()["terms"]:
        if term in each["nested_in"]:
            levels = cells.drop_duplicates(list({*genotype, *groupings[each["name"]]}))
            counts[each["name"]] = levels.groupby(genotype, observed=True).size()
    return {name: float(1 / (1 / count).mean()) for name, count in counts.items()}


def _of_a_trial(
    model: Model,
    term: str,
    fit: Fit,
    post: Posterior | None,
    level: float,
    cautions: list[BvcWarning],
    lines: list[tuple[str, str]],
) -> pd.DataFrame:
    """Each form is worked as its odds, the genetic variance over the error, which is smoother than itself."""
    divisors, reliability, rows = _divisors(model, term), model._facts.reliability_of(term), {}
    place = model._facts.quantities.parameters.names.index(term)

    standard = functools.partial(_standard_odds, term, divisors)

    def cullis(parameters: Array) -> Array:
        return 1 / reliability.unreliabilities(parameters) - 1

    def piepho(parameters: Array) -> Array:
        return 2 * parameters[:, place] / reliability.difference_variances(parameters, large)

    def row(name: str, odds: Callable[[Any], Array], draws: Array | None) -> Array:
        # 1 + odds is like an F ratio, so its logarithm is near normal even where the heritability is low.
        title, is_costly = f"the {_NAMES[name]} heritability", name != "standard"
        ratios = fit._derive(
            title, lambda values: 1 + np.maximum(odds(values), 0), level, None, None, is_costly
        )
        return np.array([*np.subtract(ratios[:3], 1), *answers.posterior_points(draws, level, is_costly)])

    if not model._facts.structures:
        rows["standard"] = row("standard", standard, post.draws(standard) if post else None)
        counts = (
            f"{count:.3g} " + ("plots" if name == "residual" else f"levels of {name}")
            for name, count in divisors.items()
        )
        lines.append(("Each has", f"{', '.join(counts)} (harmonic means)"))
    chosen = None
    if post:
        proxy = post.draws(standard) if "standard" in rows else post.draws("share", term)
        chosen = _spread_draws(post, proxy, reliability.cost)
    rows["cullis"] = row(
        "cullis", lambda values: cullis(values.points.variances), None if chosen is None else cullis(chosen)
    )
    try:
        large = reliability.fixing_variance(fit._parameters)
        refitted = reliability.refitted_difference_variance(fit._parameters, large)
        rows["piepho"] = row(
            "piepho",
            lambda values: piepho(values.points.variances),
            None if chosen is None else piepho(chosen),
        )
        rows["piepho"][0] = 2 * fit.components[term] / refitted
    except MethodError as error:
        rows["piepho"] = np.full(len(answers.COLUMNS), np.nan)
        cautions.append(EstimateWarning(f"There is no Piepho heritability. {error}"))
    odds = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="form"), answers.COLUMNS)
    return 1 - 1 / (1 + odds.clip(lower=0))


def _spread_draws(post: Posterior, proxy: Array, cost: float) -> Array:
    """Each draw takes a factorisation. Even steps through the order of a cheap proxy make a few go far."""
    count = min(int(np.clip(_NANOSECONDS_FOR_A_FORM / cost, _FEWEST_DRAWS, _MOST_DRAWS)), proxy.size)
    ranks = ((np.arange(count) + 0.5) * proxy.size / count).astype(int)
    return post._parameter_draws[np.argsort(proxy.ravel())[ranks]]
