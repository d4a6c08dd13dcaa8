"""One model under several priors, and whether its conclusions survive the choice."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike, as_prior
from bvc._bayes.results.posterior import Posterior
from bvc._model import At, Model, require_model
from bvc._structures.families.registry import scale_lines
from bvc._studies.answers import posterior_points
from bvc._support import drawing as _drawing
from bvc._support.display import POINTS, Displayed, at_lines, by_quantity, number, on_scale, ordered_index
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    ConvergenceWarning,
    DataError,
    MethodError,
    PriorError,
    check_level,
    emit,
    muted,
)
from bvc._support.progress import Progress
from bvc._support.seeds import chosen_seed
from bvc.priors import LKJ, BoxTiao, ByComponent, Exponential, HalfNormal, HalfT, Hill, Neutral, Prior

_ON_VARIANCES = (Neutral(), BoxTiao(), Hill(), HalfT(), HalfNormal())
# On a link's scale only proper priors serve. These have a heavier tail, lighter ones, and none near zero.
_ON_LINK_VARIANCES = (Neutral(), HalfT(df=1), Exponential(), HalfNormal(), Hill())
# One on each side of the uniform prior: the first favours correlations near 0, the second near -1 and 1.
_ON_CORRELATIONS = (LKJ(2), LKJ(0.5))
SENSITIVE_FROM = 0.125
RULE = (
    "A shift is the change from the baseline, as a fraction of the width of the baseline's interval; "
    "variances and ratios are compared on the scale of their roots. A quantity is sensitive if some prior "
    "shifts its median or a limit by more than 1/8, which is about half a posterior SD."
)


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Displayed):
    """The result of `bvc.sensitivity`.

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by (prior, quantity, component), with `estimate`, `lower`, `upper`, the shift of each
        (`shift_estimate`, `shift_lower`, `shift_upper`), and ArviZ's `power_scaling` diagnostic.
    verdicts : pandas.DataFrame
        Indexed by (quantity, component), with `verdict` ("robust", "sensitive" or "untested"), the largest
        `shift`, the `prior` that gave it, the baseline's `power_scaling`, and the same in `words`.
    baseline : str
        The first prior that gave a posterior.
    posteriors : dict of str to Posterior
    skipped : dict of str to str
        The priors that gave none, and why.
    level : float
    warnings : tuple of BvcWarning
    """

    table: pd.DataFrame
    verdicts: pd.DataFrame
    baseline: str
    posteriors: dict[str, Posterior]
    skipped: dict[str, str]
    level: float
    warnings: tuple[BvcWarning, ...]
    _at: At = None

    def plot(self, quantity: str | None = None, ax: Any = None) -> Any:
        """Plot the posteriors over one another, one panel per component.

        Parameters
        ----------
        quantity : str, default "sd"
            Any quantity of the table, such as "share" or "correlation". On the scale of the response the
            default is "icc".
        ax : sequence of Axes or Figure, optional

        Returns
        -------
        numpy.ndarray of Axes
        """
        quantities, posteriors = self.posteriors[self.baseline]._quantities, self.posteriors.items()
        scale = self.table.attrs.get("scale")
        quantity = quantity or ("icc" if scale == "response" else "sd")
        quantities.check(quantity)
        curves = {
            component: {
                name: post.draws(quantity, component, at=self._at, scale=scale or "latent")
                for name, post in posteriors
            }
            for component in quantities.components_with(quantity)
        }
        return _drawing.densities(ax, curves, quantity, scale=scale)

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        baseline = self.posteriors[self.baseline]
        lines = [line for line in baseline._description() if line[0] not in ("Prior", "Sampler")]
        for name, post in self.posteriors.items():
            text = name if post.prior == name else f"{name}: {post.prior}"
            lines.append(("Baseline" if post is baseline else "Priors", text))
        scale = self.table.attrs.get("scale", "latent")
        shown = {"sd": "SDs", "correlation": "correlations"} if scale == "latent" else {"icc": "ICCs"}
        shown = {
            quantity: words for quantity, words in shown.items() if quantity in baseline._quantities.kinds
        }
        contents = f"{' and '.join(shown.values())} by prior, then the verdicts"
        lines += [
            ("Seed", str(baseline.seed)),
            *at_lines(self._at),
            *scale_lines(baseline._quantities.link, [scale]),
        ]
        lines.append(("Tables", contents))
        points = self.table[POINTS].reorder_levels(["quantity", "component", "prior"])
        by_component = np.arange(len(points)).reshape(len(self.posteriors), -1).T.ravel()
        tables = by_quantity(points.iloc[by_component], list(shown))
        verdicts = self.verdicts.drop(index="sd", level="quantity", errors="ignore")[
            ["verdict", "shift", "prior", "power_scaling"]
        ]
        verdicts = verdicts.assign(
            shift=verdicts["shift"].map("{:+.2f}".format),
            prior=verdicts["prior"].map(lambda name: name if len(name) <= 20 else name[:19] + "~"),
            power_scaling=verdicts["power_scaling"].map("{:.3f}".format),
        )
        notes = [f"Skipped {name}. {reason}" for name, reason in self.skipped.items()]
        return lines, [*tables, verdicts], [RULE, *self.warnings, *notes]


def sensitivity(
    model: Model,
    priors: Sequence[PriorLike] | Mapping[str, PriorLike] | None = None,
    *,
    level: float = 0.95,
    seed: int | None = None,
    executor: Executor | None = None,
    at: At = None,
    scale: str = "latent",
    **sampling: Any,
) -> Sensitivity:
    """Refit a model under several priors, and say for each quantity whether the choice matters.

    Parameters
    ----------
    model : Model
    priors : sequence of priors, or mapping of name to prior, optional
        The first is the baseline, but a single one is compared with Neutral().
        By default Neutral, BoxTiao, Hill, HalfT and HalfNormal; and, if the
        model has correlations, Neutral with LKJ(2) and with LKJ(0.5) on them. One that is improper here, or
        has no meaning for this model, is listed with its reason. A binomial or Poisson response has a
        half-Cauchy in place of BoxTiao, and Exponential in place of HalfT, which is its Neutral.
    level : float, default 0.95
    seed : int, optional
    executor : concurrent.futures.Executor or Dask client, optional
        Runs one prior per task.
    at : mapping of column to value, optional
        Judge the total, shares, ratios and ICCs at these values, as in `Posterior.summary`.
    scale : {"latent", "response"}
        For a binomial or Poisson response, as in `Posterior.summary`.
    **sampling
        Passed to `Model.sample`.

    Returns
    -------
    Sensitivity

    Notes
    -----
    A quantity is "sensitive" if some prior moves its median or a limit by more than 1/8 of the width of
    the baseline's interval. Variances and ratios are compared on the scale of their roots.
    """
    require_model(model, "sensitivity")
    check_level(level)
    model._facts.checked_quantities(at, scale)
    chosen = default_priors(model) if priors is None else priors
    return under_priors(model, chosen, level, seed, executor, sampling, at, scale=scale)


def default_priors(model: Model) -> tuple[Prior | LKJ, ...]:
    """The priors that are tried unless the user names some."""
    on_variances = _ON_LINK_VARIANCES if model._facts.quantities.link else _ON_VARIANCES
    return (*on_variances, *_ON_CORRELATIONS * ("correlation" in model._facts.quantities.kinds))


def under_priors(
    model: Model,
    priors: Sequence[PriorLike] | Mapping[str, PriorLike],
    level: float,
    seed: int | None,
    executor: Executor | None,
    sampling: dict[str, Any],
    at: At,
    first: Posterior | None = None,
    scale: str = "latent",
) -> Sensitivity:
    """`sensitivity`, for a caller that may already have the `first` prior's posterior."""
    named = _named(priors)
    if model.n_rows <= (100 if model._facts.quantities.link else 2000):
        # The limits of a heavy tail need many draws to settle, and here they are cheap
        sampling.setdefault(
            "draws", None if sampling.get("method") == "pymc" or "Reference()" in named else 5000
        )
    task = functools.partial(
        _refit, model, level, at, scale, {"seed": chosen_seed(seed), "progress": False, **sampling}
    )
    known = [] if first is None else [(first, _points(first, level, at, scale))]
    with Progress("Priors", len(named) - len(known), sampling.get("progress", True)) as bar:
        found = bar.map(task, list(named.values())[len(known) :], executor)
    results = dict(zip(named, [*known, *found], strict=True))
    skipped = {name: result for name, result in results.items() if isinstance(result, str)}
    fitted = {name: result for name, result in results.items() if not isinstance(result, str)}
    if not fitted:
        raise PriorError(
            f"None of these priors gives a posterior. {' '.join(dict.fromkeys(skipped.values()))}"
        )

    baseline = next(iter(fitted))
    reference = _comparable(fitted[baseline][1])
    # Without a random term the residual's share is 1 under every prior, and has neither width nor shift.
    width = (reference["upper"] - reference["lower"]).replace(0.0, np.inf)
    tables = {}
    for name, (_, summary) in fitted.items():
        shifts = (_comparable(summary) - reference).div(width, axis=0).add_prefix("shift_")
        tables[name] = pd.concat([summary[POINTS], shifts, summary["power_scaling"]], axis=1)
    posteriors = {name: post for name, (post, _) in fitted.items()}
    cautions = _cautions(model, posteriors)
    if len(fitted) == 1:
        cautions.append(
            ConvergenceWarning("Only one prior gave a posterior, so there is nothing to compare it with.")
        )
    emit(cautions)
    table, said = pd.concat(tables, names=["prior"]), (*model.warnings, *cautions)
    table.index = ordered_index(table.index, table.index.names)
    table, verdicts = (
        on_scale(each, model._facts.quantities.link and scale) for each in (table, _verdicts(tables))
    )
    return Sensitivity(table, verdicts, baseline, posteriors, skipped, level, said, at)


def _cautions(model: Model, posteriors: dict[str, Posterior]) -> list[BvcWarning]:
    """Those beyond the model's own. The predictive checks say the same under every prior, and come once."""
    of_checks: dict[str, BvcWarning] = {}
    others: list[BvcWarning] = []
    for name, post in posteriors.items():
        for caution in post.warnings[len(model.warnings) :]:
            if model._facts.quantities.link and not isinstance(caution, ConvergenceWarning):
                of_checks.setdefault(str(caution).partition(":")[0], caution)
            else:
                others.append(ConvergenceWarning(f"Under {name}: {caution}"))
    return [*of_checks.values(), *others]


def _named(priors: Sequence[PriorLike] | Mapping[str, PriorLike]) -> dict[str, Prior]:
    if isinstance(priors, str | Prior | LKJ):
        priors = [Neutral(), priors]
    if isinstance(priors, Mapping):
        named = {str(name): as_prior(prior) for name, prior in priors.items()}
    else:
        named = {_name(prior): prior for prior in map(as_prior, priors)}
    if not named:
        raise BvcError("Give at least one prior, or leave priors out for the default set.")
    return named


def _name(prior: Prior) -> str:
    """A prior that differs from the default only in its LKJ goes by that."""
    is_plain = isinstance(prior, ByComponent) and not prior.priors and prior.default == Neutral()
    correlations = vars(prior).get("correlations")
    return repr(correlations if is_plain and isinstance(correlations, LKJ) else prior)


def _refit(
    model: Model, level: float, at: At, scale: str, sampling: dict[str, Any], prior: Prior
) -> tuple[Posterior, pd.DataFrame] | str:
    try:
        with muted():
            post = model.sample(prior, **sampling)
    except (PriorError, MethodError, DataError) as error:  # rows that tie exactly suit only some priors
        return str(error)
    return post, _points(post, level, at, scale)


def _points(post: Posterior, level: float, at: At, scale: str) -> pd.DataFrame:
    scaling = post.power_scaling(at=at, scale=scale)
    points = [posterior_points(post.draws(*row, at=at, scale=scale), level) for row in scaling.index]
    return pd.DataFrame(points, scaling.index, POINTS).assign(power_scaling=scaling)


def _comparable(summary: pd.DataFrame) -> pd.DataFrame:
    """On the root scale a variance gets its SD's verdict, and its long tail does not hide the median."""
    rooted = summary.index.get_level_values("quantity").isin(["variance", "ratio"])
    return summary[POINTS].pow(np.where(rooted, 0.5, 1.0), axis=0)


def _verdicts(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    names, baseline = list(tables), next(iter(tables.values()))
    shifts = np.stack(
        [table[[f"shift_{point}" for point in POINTS]].to_numpy() for table in tables.values()], axis=1
    )
    rows = []
    for place, row in enumerate(shifts):
        prior, point = np.unravel_index(np.abs(row).argmax(), row.shape)
        name, shift = names[prior], row[prior, point]
        if len(names) == 1:
            verdict, words = "untested", "There is no other prior to compare with."
        elif abs(shift) <= SENSITIVE_FROM:
            verdict, words = "robust", "The data decide: no prior in the set moves it much."
        else:
            before, after = (number(table[POINTS[point]].iloc[place]) for table in (baseline, tables[name]))
            moved = ("median", "lower limit", "upper limit")[point]
            verdict = "sensitive"
            words = f"The prior matters: {name} moves the {moved} from {before} to {after}."
        rows.append((verdict, shift, name, baseline["power_scaling"].iloc[place], words))
    return pd.DataFrame(rows, baseline.index, ["verdict", "shift", "prior", "power_scaling", "words"])
