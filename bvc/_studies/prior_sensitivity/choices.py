"""The priors to compare, by name: the user's or the default set, and the absence of each stated prior."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from bvc._bayes.priors.density import Density
from bvc._bayes.priors.spelling import FixedPriorLike, PriorLike, as_fixed_priors, as_prior
from bvc._model import Model
from bvc._support.errors import BvcError, PriorError
from bvc.priors import (
    LKJ,
    BoxTiao,
    ByComponent,
    Exponential,
    HalfNormal,
    HalfT,
    Hill,
    Neutral,
    Normal,
    Prior,
    Reference,
    Uniform,
)

Priors = PriorLike | Sequence[PriorLike] | Mapping[str, PriorLike]

# Uniform() is flat in each SD far beyond the data's. The half-normal and the half-t end near the data's SD.
_ON_VARIANCES = (Neutral(), BoxTiao(), Reference(), Hill(), HalfT(), HalfNormal(), Uniform())
# On a link's scale only proper priors serve. These have a heavier tail, lighter ones, and none near zero.
_ON_LINK_VARIANCES = (Neutral(), HalfT(df=1), Exponential(), HalfNormal(), Hill(), Uniform())
# One on each side of the uniform prior: the first favours correlations near 0, the second near -1 and 1.
_ON_CORRELATIONS = (LKJ(2), LKJ(0.5))
STATED = "the stated prior"
WITHOUT_FIXED_PRIOR = "the default on the coefficients"
WITHOUT_ANY = "the default throughout"
WIDER_COEFFICIENTS = "a wider prior on the coefficients"
_WIDER = 4


class Choice(NamedTuple):
    """A prior on the variances and one on the coefficients. One that `is_ours` was not the user's idea."""

    prior: Prior
    fixed_prior: FixedPriorLike
    is_ours: bool = False


def name_of(prior: Prior) -> str:
    """A prior that differs from the default only in its LKJ goes by that."""
    is_plain = isinstance(prior, ByComponent) and not prior.priors and prior.default == Neutral()
    correlations = vars(prior).get("correlations")
    return repr(correlations if is_plain and isinstance(correlations, LKJ) else prior)


def chosen(model: Model, first: PriorLike, priors: Priors, fixed_prior: FixedPriorLike) -> dict[str, Choice]:
    """The baseline leads: `first` if it is given, else the first of several priors, else the default."""
    is_several = isinstance(priors, Iterable) and not isinstance(priors, str)
    leading = [first] if first is not None or not is_several else []
    named = {
        STATED if isinstance(each, ByComponent) else name_of(each): each for each in map(as_prior, leading)
    }
    if isinstance(priors, Mapping):
        given = {str(name): as_prior(prior) for name, prior in priors.items()}
        if given and set(given) <= set(model.components):
            raise PriorError(
                "The keys of priors are names for whole priors, and these are components. For one prior by "
                f"component, write prior={dict(priors)!r}."
            )
    else:
        listed: Any = [] if priors is None else priors if is_several else [priors]
        given = {name_of(prior): prior for prior in map(as_prior, listed)}
    if priors is not None and not given:
        raise BvcError("Give at least one prior, or leave priors out for the default set.")
    choices = {name: Choice(prior, fixed_prior) for name, prior in (named | given | named).items()}
    for prior in map(as_prior, _default_set(model) if priors is None else ()):
        choices.setdefault(name_of(prior), Choice(prior, fixed_prior, is_ours=True))
    return choices


def _default_set(model: Model) -> tuple[Prior | LKJ, ...]:
    quantities = model._facts.quantities
    if not model.components:
        return ()
    on_variances = _ON_LINK_VARIANCES if quantities.link else _ON_VARIANCES
    return (*on_variances, *_ON_CORRELATIONS * ("correlation" in quantities.kinds))


def absences(choices: Mapping[str, Choice], baseline: Choice) -> dict[str, Choice]:
    """The baseline without its prior on the variances, without that on the coefficients, and without both."""
    is_stated, absent = baseline.prior != Neutral(), {}
    if is_stated and all(choice.prior != Neutral() for choice in choices.values()):
        absent[name_of(Neutral())] = Choice(Neutral(), baseline.fixed_prior, is_ours=True)
    if baseline.fixed_prior:
        absent[WITHOUT_FIXED_PRIOR] = Choice(baseline.prior, None, is_ours=True)
    if baseline.fixed_prior and is_stated:
        absent[WITHOUT_ANY] = Choice(Neutral(), None, is_ours=True)
    return absent


def wider_coefficients(baseline: Choice, density: Density) -> dict[str, Choice]:
    """A family's default priors on the coefficients are proper, and under separation they decide."""
    wider = {
        each.name: Normal(each.law.location, _WIDER * each.law.scale)
        for each in density.statements
        # The intercept's default is at the other columns' means, which `fixed_prior` cannot say.
        if each.kind == "coefficient" and each.law and not each.is_stated and len(each.places) == 1
    }
    fixed_prior: Any = as_fixed_priors(baseline.fixed_prior) | wider
    return {WIDER_COEFFICIENTS: Choice(baseline.prior, fixed_prior, is_ours=True)} if wider else {}
