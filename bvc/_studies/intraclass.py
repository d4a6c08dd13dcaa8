"""Shrout and Fleiss's (1979) six intraclass correlations, for any pattern of ratings."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike, as_prior
from bvc._bayes.results.posterior import Posterior
from bvc._model import Model
from bvc._studies import answers, icc_forms
from bvc._studies.prior_sensitivity import Asking, Figure, Inquiry, inquiry_of
from bvc._studies.ratings import long_ratings
from bvc._support.arrays import Array
from bvc._support.display import Displayed
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    DataError,
    EstimateWarning,
    check_level,
    distinct,
    emit,
    muted,
)
from bvc._support.seeds import chosen_seed
from bvc.priors import ByComponent, Prior

_ONE_WAY = "rating ~ 1 + (1|target)"
_TWO_WAY = f"{_ONE_WAY} + (1|rater)"
_KINDS = {"ICC1": "one-way", "ICC2": "agreement", "ICC3": "consistency"}
_FORMS = {"one-way": ("ICC1",), "two-way": ("ICC2", "ICC3")}
_TEST = ("F", "df1", "df2", "p")
_NO_RESIDUAL = (
    "The raters differ only by a constant, so the residual variance is estimated as 0 and "
    "the consistency as 1. That shows only that the noise is smaller than a step of the scale: limits of 1 "
    "are no proof of perfect agreement, and there is no posterior."
)


@dataclass(frozen=True, repr=False, eq=False)
class Intraclass(Displayed, Asking):
    """The result of `bvc.icc`.

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by form (ICC1, ICC2, ICC3, ICC1k, ICC2k, ICC3k), with the classical `estimate`, `lower` and
        `upper`; `posterior`, `posterior_lower` and `posterior_upper`; the test that the ICC is zero (`F`,
        `df1`, `df2`, `p`); Shrout and Fleiss's own limits, `standard_lower` and `standard_upper`, which for
        ICC2 cover too seldom with few raters; and the form's `description`.
    k : float
        The number of raters that the average forms are for.
    posteriors : dict of str to Posterior
        Those of the "one-way" and "two-way" models.
    level : float
    warnings : tuple of BvcWarning
    sensitivity : Sensitivity or None
        Whether each form of the two-way model, or else of the one-way model, reaches the target.
    """

    table: pd.DataFrame
    k: float
    posteriors: dict[str, Posterior]
    level: float
    warnings: tuple[BvcWarning, ...]
    _lines: tuple[tuple[str, str], ...]
    _inquiries: Mapping[str, Inquiry]
    _ratings: pd.DataFrame

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        table = answers.three_decimals(answers.side_by_side(self.table, "ANOVA", self.level))
        table.index = [f"{form:5} {words}" for form, words in self.table["description"].items()]
        lower, upper = self.table.loc["ICC2", list(icc_forms.STANDARD)]
        standard = f"{lower:.3f} to {upper:.3f} for ICC2, which covers too seldom with few raters"
        lines = [*self._lines, *[("Shrout-Fleiss", standard)] * bool(lower < upper)]
        return lines, [table], self.warnings


def icc(
    data: Any,
    targets: str | None = None,
    raters: str | Sequence[str] | None = None,
    ratings: str | None = None,
    *,
    k: float | None = None,
    target: float = 0.75,
    level: float = 0.95,
    posterior: bool = True,
    prior: PriorLike = None,
    seed: int | None = None,
    read: Mapping[str, Any] | None = None,
    **sampling: Any,
) -> Intraclass:
    """Compute the six intraclass correlations, classical and posterior.

    Missing and repeated ratings are used as they are: no target is dropped and nothing is averaged.

    Parameters
    ----------
    data : DataFrame, 2-D array or path
        Long (one row per rating) if `ratings` is given, else wide (one column per rater).
    targets : str, optional
        The column that names what was rated. Wide data without it have one row per target.
    raters : str or sequence of str, optional
        For long data the column that names the rater; without it only the one-way forms exist. For wide
        data the columns of ratings; by default all but `targets`.
    ratings : str, optional
        The column of ratings in long data.
    k : float, optional
        How many raters the average forms average. By default the median number per target, at least 2.
    target : float, default 0.75
        The ICC that the result's `sensitivity` asks each form to reach.
    level : float, default 0.95
    posterior : bool, default True
        False gives only the classical answers.
    prior : Prior, str or mapping, default Neutral()
        The components are called "target", "rater", "target:rater" and "residual".
    seed : int, optional
    read : mapping, optional
        Options of `bvc.read_table`.
    **sampling
        Passed to `Model.sample`.

    Returns
    -------
    Intraclass
    """
    check_level(level)
    check_level(target, "target")
    if k is not None and not (isinstance(k, int | float | np.number) and 1 <= k < np.inf):
        raise BvcError(f"k is a number of raters, and must be at least 1, not {k!r}.")
    given = long_ratings(data, targets, raters, ratings, read)
    table, cautions = given.table, given.cautions
    cautions += [] if posterior else answers.unused_sampling(prior, sampling)
    seed, posteriors = chosen_seed(seed), {}
    # A complete table needs no model for its classical forms, and is many times faster without one.
    complete = icc_forms.complete_matrix(table)
    singles = None if complete is None else icc_forms.from_matrix(complete, level)
    is_exact = singles is not None and singles["ICC3"]["F"] == np.inf
    if is_exact:
        cautions.append(EstimateWarning(_NO_RESIDUAL))
    if complete is not None and singles is not None and (is_exact or not posterior):
        (count, width), formulas = complete.shape, [_ONE_WAY, _TWO_WAY]
        used, per_target, rater_count = count * width, np.full(count, width), width
        typical = float(width)
    else:
        with muted():
            models, pairs = _models(table, cautions)
            for name, model in models.items():
                cautions += model.warnings
                if posterior and not model._facts.fits_exactly:
                    posteriors[name] = model.sample(_prior_for(model, prior), seed=seed, **sampling)
                    cautions += posteriors[name].warnings
            singles = _from_models(models, posteriors, level, cautions)
        if not all("estimate" in form for form in singles.values()):
            text = "Raters share too few targets for every classical form; some are left out."
            cautions.append(EstimateWarning(text))
        per_target = pairs["target"].value_counts().loc[lambda counts: counts > 0].to_numpy()
        used, formulas = models["one-way"].n_rows, [model.formula for model in models.values()]
        rater_count = table["rater"].nunique() if "rater" in table else 0
        typical = max(float(np.median(per_target)), 2.0)
    k = typical if k is None else float(k)

    if any(form.get("estimate", 0) < 0 for form in singles.values()):
        text = (
            "A classical ICC is negative: the targets differ less than the noise alone would make "
            "them. Read it as 0."
        )
        cautions.append(EstimateWarning(text))
    emit(distinct(cautions))
    by = f" by {rater_count:,} raters" if rater_count else ""
    spread = " to ".join(f"{count:,}" for count in dict.fromkeys([per_target.min(), per_target.max()]))
    lines = [("Ratings", f"{used:,} of {len(per_target):,} targets{by}; {spread} raters a target")]
    lines += [
        *given.lines,
        ("Average", f"of k = {k:g} raters"),
        *(("Models", formula) for formula in formulas),
    ]
    lines += answers.sampling_lines(posteriors.values())
    forms, inquiries = _six_forms(singles, k), {}
    if posteriors:
        name, post = list(posteriors.items())[-1]
        asked = _asked_figures(forms, _FORMS[name], k, target)
        inquiries[""] = inquiry_of(
            models[name], post, _prior_for(models[name], prior), sampling, level, asked
        )
    return Intraclass(forms, k, posteriors, level, distinct(cautions), tuple(lines), inquiries, table)


def _counted(form: str, components: Sequence[str]) -> list[str]:
    return [part for part in components if form != "ICC3" or part != "rater"]


def _form_draws(form: str, k: float, post: Posterior) -> Array:
    single = post.draws("variance", "target") / post.draws("variance", _counted(form, post.components))
    return single if k == 1 else _spearman_brown(single, k)


def _asked_figures(table: pd.DataFrame, forms: Sequence[str], k: float, target: float) -> dict[str, Figure]:
    return {
        f"{form}{suffix} reaches {target:g}": Figure(
            f"{form}{suffix} ({table['description'][form + suffix]}) reaches {target:g}",
            functools.partial(_form_draws, form, raters),
            table.loc[form + suffix],
            "ANOVA",
            above=target,
        )
        for suffix, raters in (("", 1.0), ("k", k))
        for form in forms
    }


def _from_models(
    models: dict[str, Model], posteriors: dict[str, Posterior], level: float, cautions: list[BvcWarning]
) -> dict[str, icc_forms.Figures]:
    singles = {}
    for name, model in models.items():
        anova, post = model.anova("partial"), posteriors.get(name)
        for form in _FORMS[name]:
            counted = _counted(form, model.components)
            singles[form] = icc_forms.from_model(model, anova, counted, level, cautions)
            if post is not None:
                draws = _form_draws(form, 1, post)
                singles[form] |= dict(
                    zip(answers.POSTERIOR, answers.posterior_points(draws, level), strict=True)
                )
    return singles


def _six_forms(singles: dict[str, icc_forms.Figures], k: float) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name in (*answers.COLUMNS, *_TEST, *icc_forms.STANDARD):
        single = np.array([singles.get(form, {}).get(name, np.nan) for form in _KINDS], dtype=float)
        columns[name] = np.append(single, single if name in _TEST else _spearman_brown(single, k))
    columns["description"] = [f"{kind}, {unit}" for unit in ("single", "average") for kind in _KINDS.values()]
    return pd.DataFrame(columns, pd.Index([*_KINDS, *(f"{form}k" for form in _KINDS)], name="form"))


def _models(table: pd.DataFrame, cautions: list[BvcWarning]) -> tuple[dict[str, Model], pd.DataFrame]:
    """The models that the ratings support, and the distinct (target, rater) pairs."""
    try:
        one_way = Model(_ONE_WAY, table)
    except DataError:
        _refuse_full_agreement(table)
        raise
    if one_way._facts.fits_exactly:
        _refuse_full_agreement(table)
    if "rater" not in table:
        cautions.append(EstimateWarning("Without raters=, only the one-way forms can be computed."))
        return {"one-way": one_way}, table.dropna()
    complete = table.dropna()
    pairs = complete.drop_duplicates(["target", "rater"])
    # Repeats by one rater share that rater's view of the target, so it gets a term of its own.
    repeats = " + (1|target:rater)" if len(pairs) < len(complete) else ""
    if repeats and not pairs["target"].duplicated().any():
        raise DataError("Each target has only one rater, so raters cannot be compared. Leave raters= out.")
    models = {"one-way": Model(one_way.formula + repeats, table) if repeats else one_way}
    try:
        models["two-way"] = Model(_TWO_WAY + repeats, table)
    except DataError as error:
        cautions.append(
            EstimateWarning(f"Only the one-way forms can be computed. In the two-way model: {error}")
        )
    return models, pairs


def _refuse_full_agreement(table: pd.DataFrame) -> None:
    by_target = table.groupby("target", observed=True)["rating"]
    if table["rating"].nunique() > 1 and by_target.size().max() > 1 and by_target.nunique().max() == 1:
        raise DataError(
            "All ratings of each target agree exactly, so there is no residual variation: every "
            "ICC is 1 in this sample, and no interval exists. Check whether the scale is too coarse."
        ) from None


def _prior_for(model: Model, prior: PriorLike) -> Prior:
    """A prior on the raters has no place in a model without them."""
    chosen = as_prior(prior)
    if not isinstance(chosen, ByComponent):
        return chosen
    absent = {"rater", "target:rater"} - set(model.components)
    return replace(chosen, priors={name: part for name, part in chosen.priors.items() if name not in absent})


def _spearman_brown(single: Array, k: float) -> Array:
    with np.errstate(all="ignore"):
        return np.where(1 + (k - 1) * single <= 0, -np.inf, k * single / (1 + (k - 1) * single))
