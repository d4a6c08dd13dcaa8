"""The posterior beside the classical estimators."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike
from bvc._bayes.results.posterior import Posterior
from bvc._classical.fit import Fit
from bvc._classical.methods import METHODS
from bvc._model import At, Model, require_model
from bvc._structures.families.registry import scale_lines
from bvc._studies.answers import unused_sampling
from bvc._studies.boundaries import explanations
from bvc._support import drawing as _drawing
from bvc._support.display import Displayed, at_lines, by_quantity, interval_headings, on_scale, ordered_index
from bvc._support.errors import (
    BoundaryWarning,
    BvcError,
    BvcWarning,
    DataError,
    DataWarning,
    MethodError,
    check_choice,
    check_level,
    distinct,
    emit,
    muted,
)
from bvc._support.names import PAIR_QUANTITIES

_NEEDS_A_GUESS = {
    "minque": "Without prior values it is minque1. Use model.fit('minque', prior=...).",
    "lamotte": "It needs prior values, and its default class is minque1. Use model.fit('lamotte', ...).",
    "minqe": "It is biased towards prior values, so it needs good ones. Use model.fit('minqe', prior=...).",
    "bque": "It needs the true mean. Use model.fit('bque', mean=...).",
}
_NOT_APPLICABLE = " does not apply to a model with "
_OWN_TABLE = ("henderson1", "henderson3", "unweighted_means", "weighted_means")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayed):
    """The result of `bvc.compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by (quantity, component, method), with `estimate`, `lower`, `upper`, the name of the
        `interval`, and a `note`.
    posterior : Posterior or None
    fits : dict of str to Fit
    skipped : dict of str to str
        The methods that were left out, and why.
    level : float
    warnings : tuple of BvcWarning
        The cautions, which also explain zero and negative variances, and correlations of 1 or beyond.
    """

    table: pd.DataFrame
    posterior: Posterior | None
    fits: dict[str, Fit]
    skipped: dict[str, str]
    level: float
    warnings: tuple[BvcWarning, ...]
    _lines: tuple[tuple[str, str], ...]
    _shown: tuple[str, ...] = ("variance",)

    def _rows(self, quantity: str) -> pd.DataFrame:
        check_choice("quantity", quantity, self.table.index.unique("quantity"))
        return self.table.xs(quantity)

    def plot(self, quantity: str | None = None, ax: Any = None) -> Any:
        """Plot each method's estimate and interval, one panel per component.

        Parameters
        ----------
        quantity : str, default "variance"
            Any quantity of the table, such as "share" or "correlation". On the scale of the response the
            default is "icc".
        ax : sequence of Axes or Figure, optional

        Returns
        -------
        numpy.ndarray of Axes
        """
        quantity = self._shown[0] if quantity is None else quantity
        rows = self._rows(quantity)
        components = rows.index.unique("component")
        height = 0.9 + 0.19 * len(rows) / len(components)
        axes = _drawing.panels(ax, len(components), (2.9, height))
        for axis, component in zip(axes, components, strict=True):
            part, grid = rows.xs(component), axis.get_subplotspec()
            names = part.index if grid is None or grid.is_first_col() else None
            _drawing.intervals(axis, part, names, highlight=None if self.posterior is None else 0)
            axis.set_title(_drawing.label(component, 24), fontsize=10)
            axis.set_xlabel(_drawing.quantity_name(quantity, self.table.attrs.get("scale")))
            if quantity == "correlation":
                axis.set_xlim(-1.05, 1.05)
                _mark_outside(axis, part)
            else:
                _focus(axis, part)
        return axes

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        columns = self.table[["estimate", "lower", "upper", "interval"]]
        tables = by_quantity(columns.rename(columns=interval_headings(self.level)), self._shown)
        contents = ("Table" + "s" * (len(tables) > 1), ", then ".join(f"{name}s" for name in self._shown))
        notes = [f"Skipped {methods}: {reason}" for methods, reason in self._reasons().items()]
        return [*self._lines, contents], tables, [*self.warnings, *notes]

    def _reasons(self) -> dict[str, str]:
        """`skipped`, with one entry for all the methods that the model's structure rules out alike."""
        methods_of: dict[tuple[str, str], list[str]] = {}
        for method, reason in self.skipped.items():
            is_common = reason.startswith(method + _NOT_APPLICABLE)
            key = ("", "This method" + reason.removeprefix(method)) if is_common else (method, reason)
            methods_of.setdefault(key, []).append(method)
        return {
            ", ".join(methods): reason.replace("This method does", "These methods do", len(methods) > 1)
            for (_, reason), methods in methods_of.items()
        }


def _focus(axis: Any, part: pd.DataFrame) -> None:
    """Keep one wild estimate or limit from squeezing the others; an arrow marks what lies outside."""
    typical = part[["lower", "estimate", "upper"]].median()
    width = typical["upper"] - typical["lower"]
    if not np.isfinite(width) or width <= 0:
        return
    left, right = axis.get_xlim()
    left, right = max(left, typical["lower"] - 0.6 * width), min(right, typical["upper"] + 0.6 * width)
    left = max(left, min(part["estimate"].min(), part["lower"].min()) - 0.05 * (right - left))
    axis.set_xlim(left, right)
    _mark_outside(axis, part)


def _mark_outside(axis: Any, part: pd.DataFrame) -> None:
    left, right = axis.get_xlim()
    for edge, marker, outside in (
        (left, "<", part["estimate"] < left),
        (right, ">", part["estimate"] > right),
    ):
        rows = np.flatnonzero(outside)
        axis.scatter(
            [edge] * len(rows), rows, marker=marker, s=26, color=_drawing.COLOURS[0], clip_on=False, zorder=4
        )
    if left < 0 <= right:
        axis.axvline(0, color="0.4", lw=0.8)


def compare(
    model: Model,
    methods: Sequence[str] | None = None,
    *,
    prior: PriorLike = None,
    level: float = 0.95,
    seed: int | None = None,
    posterior: Posterior | bool = True,
    at: At = None,
    scale: str = "latent",
    **sampling: Any,
) -> Comparison:
    """Put the posterior beside the classical estimators.

    Parameters
    ----------
    model : Model
    methods : sequence of str, optional
        Names for `Model.fit`. By default every one that applies without further input.
    prior : Prior, str or mapping, default Neutral()
    level : float, default 0.95
    seed : int, optional
    posterior : Posterior or bool, default True
        A posterior of this model to use, or False for none.
    at : mapping of column to value, optional
        Give the total, shares, ratios and ICCs at these values, as in `Posterior.summary`.
    scale : {"latent", "response"}
        For a binomial or Poisson response, as in `Posterior.summary`.
    **sampling
        Passed to `Model.sample`.

    Returns
    -------
    Comparison

    Notes
    -----
    For a variance, SD, correlation or covariance, REML and ML get their own profile interval. For a variance
    or SD, an ANOVA method gets Ting's on its own mean squares. Every other row has the default of
    `Model.interval`.
    """
    require_model(model, "compare")
    check_level(level)
    chosen = list(METHODS if methods is None else [methods] if isinstance(methods, str) else methods)
    for method in chosen:
        check_choice("method", method, (*METHODS, "posterior"))
    quantities = model._facts.checked_quantities(at, scale)
    # Beyond random intercepts the other three do not apply at all, and their own refusals say so.
    lack_a_guess = ["minque"] if model._facts.structures else _NEEDS_A_GUESS
    skipped = {
        method: _NEEDS_A_GUESS[method] for method in lack_a_guess if methods is None and not quantities.link
    }
    fits, tables, cautions = {}, {}, list(model.warnings)
    cautions += [] if posterior is True else unused_sampling(prior, sampling)
    if isinstance(posterior, Posterior):
        _refuse_another_model(model, posterior)
        if not posterior._could_be_of(model._facts.fingerprint(), model.restricted):
            text = (
                "That posterior was drawn from other data than this model's, or with another value of "
                "restricted. Its rows cannot be compared with the classical ones."
            )
            cautions.append(DataWarning(text))
    with muted():
        post = posterior if isinstance(posterior, Posterior) else None
        if posterior is True and model._facts.has_posterior:
            post = model.sample(prior, seed=seed, **sampling)
        if post is not None:
            tables["posterior"] = post.summary(level, at=at, scale=scale)[
                ["estimate", "lower", "upper"]
            ].assign(interval="credible", note="")
            cautions += post.warnings
        for method in dict.fromkeys(chosen):
            if method == "posterior" or method in skipped:
                continue
            try:
                fit = model.fit(method)
            except (MethodError, DataError) as error:  # tied rows leave a posterior, and no maximum
                skipped[method] = str(error)
                continue
            if method == "oktaba" and not model.restricted:
                skipped[method] = "Its components are those of the restricted model. Use restricted=True."
                continue
            fits[method], tables[method] = fit, _with_intervals(model, fit, level, at, scale, cautions)
            # Zero and negative estimates are explained below, once for all methods.
            cautions += [caution for caution in fit.warnings if not isinstance(caution, BoundaryWarning)]
    if not tables:
        raise MethodError(f"None of these methods applies. {' '.join(skipped.values())}")
    table = pd.concat(tables, names=["method"]).reorder_levels(["quantity", "component", "method"])
    rows = len(next(iter(tables.values())))
    table = table.iloc[np.arange(len(table)).reshape(-1, rows).T.ravel()]
    table.index = ordered_index(table.index, table.index.names)
    said = distinct([*cautions, *explanations(fits, quantities)])
    emit(said[len(model.warnings) :])
    lines = model._facts.description() if post is None else post._description()
    shown = ["variance", *["correlation"] * ("correlation" in quantities.kinds)]
    shown += ["share"] * (bool(at) or quantities.has_known_variances)
    if quantities.link:
        shown = [*shown * (scale == "latent"), "icc" if quantities.terms else "share"]
    lines = [*lines, *at_lines(at), *scale_lines(quantities.link, [scale])]
    table = on_scale(table, quantities.link and scale)
    return Comparison(table, post, fits, skipped, level, said, tuple(lines), tuple(shown))


def _refuse_another_model(model: Model, post: Posterior) -> None:
    if post.formula != model.formula:
        raise BvcError(f"That posterior is of {post.formula}, not of this model.")
    for heading, usual in (("Family", "normal"), ("Residual", "one variance")):
        of_model, other = (
            dict(lines).get(heading, usual) for lines in (model._facts.description(), post._description())
        )
        if of_model != other:
            raise BvcError(
                f"That posterior is not of this model. Its {heading.lower()} is: {other}. This model's is: "
                f"{of_model}."
            )


def _with_intervals(
    model: Model, fit: Fit, level: float, at: At, scale: str, cautions: list[BvcWarning]
) -> pd.DataFrame:
    rows = []
    estimates = fit.estimates(at=at, scale=scale)
    quantities = model._facts.checked_quantities(at, scale)
    for (quantity, component), estimate in estimates.items():
        attempts: list[tuple[str | None, dict[str, Any]]] = [(None, {})]
        if (
            quantity in ("variance", "sd", *PAIR_QUANTITIES)
            and fit.loglik is not None
            and model.n_rows <= 20_000
        ):
            attempts.insert(0, ("profile", {"based_on": fit.method}))
        elif quantity in ("variance", "sd") and fit.method in _OWN_TABLE and component != "residual":
            attempts.insert(
                0, ("graybill_wang" if component == "total" else "ting", {"based_on": fit.method})
            )
        limits: tuple[float, float, str] = (np.nan, np.nan, "none")
        is_constant = quantity == "share" and not quantities.terms  # the residual is then the whole total
        for method, options in attempts if np.isfinite(estimate) and not is_constant else []:
            try:
                interval = model.interval(quantity, component, method, level, at=at, scale=scale, **options)
            except (MethodError, DataError):
                continue
            if method in ("ting", "graybill_wang") and interval.warnings:
                continue  # these mean squares do not suit it
            limits = (interval.lower, interval.upper, interval.method)
            cautions += interval.warnings
            break
        rows.append((estimate, *limits, fit._note(quantities.target(quantity, component))))
    return pd.DataFrame(rows, estimates.index, ["estimate", "lower", "upper", "interval", "note"])
