"""`bvc.generalizability`: the coefficients G and Phi, over planned numbers of raters, items or days."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike
from bvc._bayes.results.posterior import Posterior
from bvc._classical.fit import Fit
from bvc._model import Model, require_model
from bvc._studies import answers
from bvc._studies.answer_plots import legend_above
from bvc._studies.answers import Exhibit, Study
from bvc._studies.facets import REPLICATES, Facets, facets_of
from bvc._studies.limits import past_the_boundary
from bvc._studies.prior_sensitivity import Figure, inquiry_of
from bvc._support import drawing
from bvc._support.arrays import Array, spread_out
from bvc._support.display import percent
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    EstimateWarning,
    check_choice,
    check_level,
    distinct,
    emit,
    listing,
    muted,
)

COEFFICIENTS = ("G", "Phi")
_MOST_PLANS, _SURE_ENOUGH = 500, 0.9
_NOTE = (
    "G is the reliability of an object's mean score for comparing objects. Phi is that for judging a score "
    "against a fixed standard, so it also counts the errors that move all objects alike."
)


@dataclass(frozen=True, repr=False, eq=False)
class Generalizability(Study):
    """The result of `bvc.generalizability`. It also has the `words`, `level` and `warnings` of every study.

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by the number of each facet, and then by the `coefficient`, "G" or "Phi". The last column is
        the posterior `probability` that the coefficient reaches the target.
    target : float
    fit : Fit
    posterior : Posterior or None
    """

    target: float
    fit: Fit
    posterior: Posterior | None
    _facets: Facets

    def plot(self, ax: Any = None) -> Any:
        """Plot G and Phi against the first facet that varies, with a line for each plan of the others.

        Parameters
        ----------
        ax : sequence of Axes or Figure, optional

        Returns
        -------
        numpy.ndarray of Axes
            With a posterior, a second row has the probability of reaching the target.
        """
        table, names = self.table.reset_index(drop=True), list(self.table.index.names[:-1])
        plans = self.table.index.to_frame(index=False, allow_duplicates=True)
        varied = [at for at in range(len(names)) if plans.iloc[:, at].nunique() > 1] or [0]
        lines = [_plan_in_words(names, row, varied[1:]) for row in self.table.index]
        panels = list(
            itertools.product(["estimate", "probability"][: 1 + bool(self.posterior)], COEFFICIENTS)
        )
        axes = drawing.panels(ax, len(panels), (4.2, 2.8), across=2)
        for axis, (column, coefficient) in zip(axes, panels, strict=True):
            rows = table.assign(line=lines, x=plans.iloc[:, varied[0]])[plans.iloc[:, -1] == coefficient]
            for place, (line, plans_of_line) in enumerate(
                rows.sort_values("x", kind="stable").groupby("line", sort=False)
            ):
                colour = drawing.COLOURS[place % len(drawing.COLOURS)]
                nudge = 0.06 * np.ptp(rows["x"]) * ((place + 0.5) / len(set(lines)) - 0.5)  # to part the bars
                axis.plot(
                    plans_of_line["x"] + nudge,
                    plans_of_line[column],
                    marker="os^Dv<>P"[place % 8],
                    ms=4,
                    lw=1.2,
                    color=colour,
                    label=drawing.label(line, 24, 1),
                )
                if column == "estimate":
                    axis.vlines(
                        plans_of_line["x"] + nudge,
                        plans_of_line["lower"],
                        plans_of_line["upper"],
                        color=colour,
                        lw=0.8,
                    )
            if column == "estimate":
                axis.hlines(
                    self.target, 0, 1, transform=axis.get_yaxis_transform(), color="0.4", lw=0.8, ls=":"
                )
            title = (
                coefficient if column == "estimate" else f"Probability that {coefficient} ≥ {self.target:g}"
            )
            axis.set(
                ylim=(-0.02, 1.02),
                ylabel=title,
                xlabel=drawing.label(_counted(str(names[varied[0]]), 2).replace("2", "Number of", 1), 40, 1),
            )
            axis.set_xticks(np.unique(rows["x"])[spread_out(rows["x"].nunique(), 10)])
            if 1 < len(set(lines)) <= 8:
                legend_above(axis, across=3 if len(varied) < 3 else 2)
        return axes

    def _exhibits(self) -> list[Exhibit]:
        names, method = list(self.table.index.names[:-1]), method_in_words(self.fit)
        exhibits = []
        for coefficient in COEFFICIENTS:
            rows = self.table[self.table.index.get_level_values(-1) == coefficient]
            shown = answers.side_by_side(rows, method, self.level)
            if self.posterior:
                shown = pd.concat([shown, rows["probability"].rename(f"P(>{self.target:g})")], axis=1)
            shown = answers.three_decimals(shown)
            shown.index = pd.Index([_plan_in_words(names, row, range(len(names))) for row in rows.index])
            exhibits.append(Exhibit(coefficient, shown, note=_NOTE * (coefficient == "Phi")))
        kinds = {"universe": "the object's own", "relative": "error in G and Phi", "absolute": "error in Phi"}
        roles, variances = self._facets.roles, self.fit.components
        parts = {
            "variance": variances,
            "share %": 100 * variances / variances.sum(),
            "counts as": [
                kinds[roles[name].kind] if name in roles else "nothing" for name in variances.index
            ],
        }
        note = "The bars are confidence intervals, and the dotted line is the target."
        return [
            *exhibits,
            Exhibit("Plans", draw=self.plot, note=note),
            Exhibit(f"Components, by {method}", pd.DataFrame(parts)),
        ]

    def _further_keys(self) -> dict[str, Any]:
        return {"target": self.target, "method": self.fit.method, "components": self.fit.components}


def method_in_words(fit: Fit) -> str:
    """The heading of its column."""
    return fit.method.upper() if fit.loglik is not None else fit.method


def _plan_in_words(names: Sequence[object], row: Sequence[Any], places: Iterable[int]) -> str:
    return ", ".join(_counted(str(names[at]), row[at]) for at in places)


def _counted(name: str, count: float) -> str:
    """As in "3 days"."""
    if name.endswith("s") or not name.isalpha():
        return f"{count:g} {'replicate' if (name, count) == (REPLICATES, 1) else name}"
    ending = "es" if name.endswith(("x", "ch", "sh")) else "s"
    return f"{count:g} {name}{ending * bool(count != 1)}"


def generalizability(
    model: Model,
    object: str,
    sizes: Mapping[str, float | Iterable[float]] | None = None,
    *,
    fixed: str | Sequence[str] = (),
    target: float = 0.8,
    method: str = "reml",
    level: float = 0.95,
    posterior: bool = True,
    prior: PriorLike = None,
    seed: int | None = None,
    **sampling: Any,
) -> Generalizability:
    """Compute the generalizability G and the dependability Phi, for each plan of a decision study.

    Parameters
    ----------
    model : Model
        Of random intercepts, such as ``"score ~ (1|subject) + (1|rater) + (1|subject:rater)"``.
    object : str
        The term that is measured. Every factor that varies within it is a facet.
    sizes : mapping of facet to one or several numbers, optional
        Every combination is a plan. A nested facet is counted within its parent. A facet that is left out
        has its median number in the study. "replicates" is the number of scores in each cell: by default 1,
        or the study's own number if there is no other facet.
    fixed : str or sequence of str
        Facets whose levels are the only ones of interest. A fixed factor of the model is one already.
    target : float, default 0.8
    method : str, default "reml"
        Of `Model.fit`. A negative estimate is set to 0.
    level : float, default 0.95
    posterior : bool, default True
        False gives only the classical answers.
    prior : Prior, str or mapping, default Neutral()
    seed : int, optional
    **sampling
        Passed to `Model.sample`.

    Returns
    -------
    Generalizability
    """
    require_model(model, "generalizability")
    check_level(level)
    check_level(target, "target")
    facets = facets_of(model, object, [fixed] if isinstance(fixed, str) else fixed)
    grid, rows = _grid(facets, sizes), dict[tuple[Any, ...], list[Any]]()
    with muted() as said:
        fit = model.fit(method, negative="truncate")
        post, of_posterior = answers.posterior_of(model, posterior, prior, seed, sampling)
        draws = {name: post.draws("variance", name).ravel() for name in model.components} if post else {}
        for numbers in itertools.product(*grid.values()):
            plan = {REPLICATES: 1.0} | dict(zip(grid, numbers, strict=True))
            for name in COEFFICIENTS:
                function = functools.partial(facets.coefficient, name, plan)
                values = function(draws) if post else None
                chance = np.nan if values is None else np.mean(values >= target)
                classical = np.clip(fit._derive(name, function, level, None, None)[:3], 0, 1)
                if name == "Phi":  # it cannot exceed G
                    classical[2] = min(classical[2], rows[*numbers, "G"][2])
                rows[*numbers, name] = [*classical, *answers.posterior_points(values, level), chance]
    index = pd.MultiIndex.from_tuples(list(rows), names=[*grid, "coefficient"])
    table = pd.DataFrame(list(rows.values()), index, [*answers.COLUMNS, "probability"])
    if (fit.components.drop(facets.term) <= 0).any():
        table = past_the_boundary(table, list(COEFFICIENTS), [])
    cautions = distinct([*model.warnings, *said, *of_posterior, *_doubts(facets)])
    emit(cautions[len(model.warnings) :])
    studied = ", ".join(
        _counted(name, count) + " (fixed)" * (name in facets.fixed) for name, count in facets.studied.items()
    )
    lines = (
        *model._facts.description(),
        ("Object", facets.term),
        ("Studied", studied),
        *answers.sampling_lines([post]),
    )
    title = f"Generalizability of {model._facts.response_name}"
    sentences = _findings(table, facets, method_in_words(fit), target)
    asked = _asked_figures(table, facets, method_in_words(fit), target)
    inquiries = {"": inquiry_of(model, post, prior, sampling, level, asked)} if post else {}
    return Generalizability(
        table,
        level,
        cautions,
        title,
        lines,
        sentences,
        ((model, post),),
        target,
        fit,
        post,
        facets,
        _inquiries=inquiries,
    )


def _nearest_plan(table: pd.DataFrame, facets: Facets) -> tuple[float, ...]:
    """The one that is most like the study itself."""
    studied = [facets.studied[str(name)] for name in table.index.names[:-1]]
    return min(
        (row[:-1] for row in table.index), key=lambda plan: np.abs(np.log(np.divide(plan, studied))).sum()
    )


def _coefficient_draws(facets: Facets, name: str, plan: dict[str, float], post: Posterior) -> Array:
    return facets.coefficient(name, plan, {each: post.draws("variance", each) for each in post.components})


def _asked_figures(table: pd.DataFrame, facets: Facets, method: str, target: float) -> dict[str, Figure]:
    """Whether G and Phi reach the target in the nearest plan."""
    names, nearest = list(map(str, table.index.names[:-1])), _nearest_plan(table, facets)
    plan = {REPLICATES: 1.0} | dict(zip(names, nearest, strict=True))
    return {
        f"{name} reaches {target:g}": Figure(
            f"{name} reaches {target:g} with {_plan_in_words(names, nearest, range(len(names)))}",
            functools.partial(_coefficient_draws, facets, name, plan),
            table.loc[*nearest, name],
            method,
            above=target,
        )
        for name in COEFFICIENTS
    }


def _grid(facets: Facets, sizes: Any) -> dict[str, list[float]]:
    """The numbers to try of each facet; those that the user names come first."""
    if not isinstance(sizes, Mapping | None):
        raise BvcError('sizes maps each facet to its planned numbers, as in {"rater": [1, 2, 3]}.')
    usual = {name: count for name, count in facets.studied.items() if name != REPLICATES} or facets.studied
    grid = {}
    for name, given in {
        **(sizes or {}),
        **{facet: usual[facet] for facet in usual if facet not in (sizes or {})},
    }.items():
        check_choice("facet", name, facets.studied)
        numbers = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        counts = sorted({answers.check_positive(f"The number of {name}", each) for each in numbers})
        if not counts or counts[0] < 1:
            raise BvcError(f"Give numbers of {name} that are 1 or more, not {given!r}.")
        grid[name] = [int(count) if count.is_integer() else count for count in counts]
    if (plans := math.prod(map(len, grid.values()))) > _MOST_PLANS:
        raise BvcError(f"These sizes make {plans:,} plans; the limit is {_MOST_PLANS}.")
    return grid


def _doubts(facets: Facets) -> list[BvcWarning]:
    """The residual is averaged over every facet, so an interaction that hides in it is averaged too much."""
    names = [name for name in facets.studied if name != REPLICATES]
    text = (
        f"This layout cannot tell the interaction of {facets.term} with {listing(facets.hidden)} from the "
        "residual, so it is taken to be 0. If the objects are ranked differently from one level to the next, "
        "the coefficients of a plan that crosses the facets are too high."
    )
    cautions: list[BvcWarning] = [EstimateWarning(text)] * bool(facets.hidden)
    if facets.fixed and len(facets.fixed) == len(names) and facets.studied[REPLICATES] == 1:
        text = (
            "Every facet is fixed and no score is repeated, so the residual counts as error, though part of "
            "it is the object's own. The coefficients are too low."
        )
        cautions.append(EstimateWarning(text))
    return cautions


def _findings(table: pd.DataFrame, facets: Facets, method: str, target: float) -> tuple[str, ...]:
    """The plan that is nearest to the study's own, and the smallest that reaches the target."""
    names, sentences = list(table.index.names[:-1]), []
    plans = list(dict.fromkeys(row[:-1] for row in table.index))
    spelled = {plan: _plan_in_words(names, plan, range(len(names))) for plan in plans}
    nearest = _nearest_plan(table, facets)
    for name in COEFFICIENTS:
        row = table.loc[*nearest, name]
        text = f"With {spelled[nearest]}, {name} is {answers.both_answers(row, method)}."
        if np.isfinite(row["probability"]):
            text += f" The probability that it reaches {target:g} is {percent(row['probability'])}."
        sentences.append(text)
    has_posterior = table["probability"].notna().all()
    column, least = ("probability", _SURE_ENOUGH) if has_posterior else ("estimate", target)
    goal = (
        f"reaches {target:g} with a probability of {percent(least)} or more"
        if has_posterior
        else f"is estimated at {target:g} or more"
    )
    for name in COEFFICIENTS if len(plans) > 1 else ():
        enough = [plan for plan in plans if table.loc[(*plan, name), column] >= least]
        sentences.append(
            f"The plan with the fewest scores in which {name} {goal} is "
            f"{spelled[min(enough, key=math.prod)]}."
            if enough
            else f"There is no plan among these in which {name} {goal}."
        )
    return tuple(sentences)
