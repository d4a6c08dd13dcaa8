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
from bvc._model import Model, require_model
from bvc._support import drawing as _drawing
from bvc._support.display import Displayed, interval_headings
from bvc._support.errors import (
    BoundaryWarning,
    BvcError,
    BvcWarning,
    MethodError,
    check_choice,
    check_level,
    distinct,
    emit,
    listing,
    muted,
)
from bvc._support.quantities import ordered_index

_NEEDS_A_GUESS = {
    "minque": "Without prior values it is minque1. Use model.fit('minque', prior=...).",
    "lamotte": "It needs prior values, and its default class is minque1. Use model.fit('lamotte', ...).",
    "minqe": "It is biased towards prior values, so it needs good ones. Use model.fit('minqe', prior=...).",
    "bque": "It needs the true mean. Use model.fit('bque', mean=...).",
}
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
        The cautions, which explain the zero and negative estimates too.
    """

    table: pd.DataFrame
    posterior: Posterior | None
    fits: dict[str, Fit]
    skipped: dict[str, str]
    level: float
    warnings: tuple[BvcWarning, ...]
    _lines: tuple[tuple[str, str], ...]

    def _rows(self, quantity: str) -> pd.DataFrame:
        check_choice("quantity", quantity, self.table.index.unique("quantity"))
        return self.table.xs(quantity)

    def plot(self, quantity: str = "variance", ax: Any = None) -> Any:
        """Plot each method's estimate and interval, one panel per component.

        Parameters
        ----------
        quantity : str, default "variance"
        ax : sequence of Axes or Figure, optional

        Returns
        -------
        numpy.ndarray of Axes
        """
        rows = self._rows(quantity)
        components = rows.index.unique("component")
        height = 0.9 + 0.19 * len(rows) / len(components)
        axes = _drawing.panels(ax, len(components), (2.9, height))
        for axis, component in zip(axes, components, strict=True):
            part, grid = rows.xs(component), axis.get_subplotspec()
            names = part.index if grid is None or grid.is_first_col() else None
            _drawing.intervals(axis, part, names, highlight=None if self.posterior is None else 0)
            axis.set_title(_drawing.label(component, 24), fontsize=10)
            axis.set_xlabel(_drawing.QUANTITY_NAMES[quantity])
            _focus(axis, part)
        return axes

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        rows = self._rows("variance")
        table = rows[["estimate", "lower", "upper", "interval"]].rename(columns=interval_headings(self.level))
        notes = [f"Skipped {method}: {reason}" for method, reason in self.skipped.items()]
        return [*self._lines, ("Table", "variances")], [table], [*self.warnings, *notes]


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
    for edge, marker, outside in (
        (left, "<", part["estimate"] < left),
        (right, ">", part["estimate"] > right),
    ):
        rows = np.flatnonzero(outside)
        axis.scatter(
            [edge] * len(rows), rows, marker=marker, s=26, color=_drawing.COLOURS[0], clip_on=False, zorder=4
        )
    if left < 0:
        axis.axvline(0, color="0.4", lw=0.8)


def compare(
    model: Model,
    methods: Sequence[str] | None = None,
    *,
    prior: PriorLike = None,
    level: float = 0.95,
    seed: int | None = None,
    posterior: Posterior | bool = True,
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
    **sampling
        Passed to `Model.sample`.

    Returns
    -------
    Comparison

    Notes
    -----
    For a variance or SD, REML and ML get their own profile interval and an ANOVA method gets Ting's on
    its own mean squares. Every other row has the default of `Model.interval`.
    """
    require_model(model, "compare")
    check_level(level)
    chosen = list(METHODS if methods is None else [methods] if isinstance(methods, str) else methods)
    for method in chosen:
        check_choice("method", method, (*METHODS, "posterior"))
    skipped = dict(_NEEDS_A_GUESS) if methods is None else {}
    if isinstance(posterior, Posterior) and posterior.formula != model.formula:
        raise BvcError(f"That posterior is of {posterior.formula}, not of this model.")
    fits, tables, cautions = {}, {}, list(model.warnings)
    with muted():
        post = posterior if isinstance(posterior, Posterior) else None
        if posterior is True and len(model.components) > 1 and not model._fits_exactly:
            post = model.sample(prior, seed=seed, **sampling)
        if post is not None:
            tables["posterior"] = post.summary(level)[["estimate", "lower", "upper"]].assign(
                interval="credible", note=""
            )
            cautions += post.warnings
        for method in dict.fromkeys(chosen):
            if method == "posterior" or method in skipped:
                continue
            try:
                fit = model.fit(method)
            except MethodError as error:
                skipped[method] = str(error)
                continue
            if method == "oktaba" and not model.restricted:
                skipped[method] = "Its components are those of the restricted model. Use restricted=True."
                continue
            fits[method], tables[method] = fit, _with_intervals(model, fit, level, cautions)
            # Zero and negative estimates are explained below, once for all methods.
            cautions += [caution for caution in fit.warnings if not isinstance(caution, BoundaryWarning)]
    if not tables:
        raise MethodError(f"None of these methods applies. {' '.join(skipped.values())}")
    table = pd.concat(tables, names=["method"]).reorder_levels(["quantity", "component", "method"])
    rows = len(next(iter(tables.values())))
    table = table.iloc[np.arange(len(table)).reshape(-1, rows).T.ravel()]
    table.index = ordered_index(table.index, table.index.names)
    said = distinct([*cautions, *_explanations(fits)])
    emit(said[len(model.warnings) :])
    lines = model._description() if post is None else post._description()
    return Comparison(table, post, fits, skipped, level, said, tuple(lines))


def _with_intervals(model: Model, fit: Fit, level: float, cautions: list[BvcWarning]) -> pd.DataFrame:
    rows = []
    for (quantity, component), estimate in fit.estimates().items():
        attempts: list[tuple[str | None, dict[str, Any]]] = [(None, {})]
        if quantity in ("variance", "sd") and fit.loglik is not None and model.n_rows <= 20_000:
            attempts.insert(0, ("profile", {"based_on": fit.method}))
        elif quantity in ("variance", "sd") and fit.method in _OWN_TABLE and component != "residual":
            attempts.insert(
                0, ("graybill_wang" if component == "total" else "ting", {"based_on": fit.method})
            )
        limits: tuple[float, float, str] = (np.nan, np.nan, "none")
        for method, options in attempts if np.isfinite(estimate) else []:
            try:
                found = model.interval(quantity, component, method, level, **options)
            except MethodError:
                continue
            if method in ("ting", "graybill_wang") and found.warnings:
                continue  # these mean squares do not suit it
            limits = (found.lower, found.upper, found.method)
            cautions += found.warnings
            break
        rows.append((estimate, *limits, fit._note(model._quantities.target(quantity, component))))
    return pd.DataFrame(rows, fit.estimates().index, ["estimate", "lower", "upper", "interval", "note"])


def _explanations(fits: dict[str, Fit]) -> list[BvcWarning]:
    notes = []
    estimates = pd.DataFrame({method: fit.components for method, fit in fits.items()})
    for component, row in estimates.iterrows():
        found = [
            f"{word} by {listing(row.index[chosen])}"
            for word, chosen in (("exactly zero, on the boundary,", row == 0), ("negative", row < 0))
            if chosen.any()
        ]
        if found:
            notes.append(f"The variance of {component} is {', and '.join(found)}.")
    if notes:
        notes.append(
            "An estimate is negative when the levels differ less than the other components alone would make "
            "them, which happens by chance to a small variance or a noisy method. Moment methods keep it, to "
            "stay unbiased; REML and ML stop at zero; the posterior stays positive. None of them shows that "
            "the true variance is zero: read the upper limit."
        )
    return [BoundaryWarning(note) for note in notes]
