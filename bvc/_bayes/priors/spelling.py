"""Priors as short text, for the command line: ``hill:df=2,c=0.002`` or ``batch=sd-below:5; half-t``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from bvc._bayes.priors import catalogue as priors
from bvc._bayes.priors import on_sds
from bvc._bayes.priors.coefficients import Normal
from bvc._support.errors import PriorError, unknown

SPELLINGS: dict[str, type] = {
    "neutral": priors.Neutral,
    "box-tiao": priors.BoxTiao,
    "reference": priors.Reference,
    "hill": priors.Hill,
    "inverse-gamma": priors.InverseGamma,
    "half-t": on_sds.HalfT,
    "half-normal": on_sds.HalfNormal,
    "exponential": on_sds.Exponential,
    "log-normal": on_sds.LogNormal,
    "uniform": on_sds.Uniform,
    "uniform-shrinkage": priors.UniformShrinkage,
    "dirichlet": priors.DirichletShares,
    "sd-below": on_sds.SdBelow,
    "lkj": priors.LKJ,
    "normal": Normal,
}
PriorLike = priors.Prior | priors.LKJ | str | Mapping[str, priors.Prior | str] | None
FixedPriorLike = Normal | str | Mapping[str, Normal | str] | None


def as_prior(prior: PriorLike) -> priors.Prior:
    """Take a prior, its spelling, a mapping by component, or None for the default."""
    if prior is None:
        return priors.Neutral()
    if isinstance(prior, str):
        return _parse(prior)
    if isinstance(prior, priors.LKJ):
        return priors.ByComponent({}, correlations=prior)
    if isinstance(prior, Mapping):
        return priors.ByComponent({name: _on_a_component(part) for name, part in prior.items()})
    if isinstance(prior, type) and issubclass(prior, priors.Prior | priors.LKJ):
        raise PriorError(f"Call the prior to make one: {prior.__name__}(), not {prior.__name__}.")
    if isinstance(prior, Normal):
        raise PriorError(
            "Normal is for a fixed coefficient, so it goes in fixed_prior=. For an SD use HalfNormal."
        )
    if not isinstance(prior, priors.Prior):
        raise PriorError(f"{prior!r} is not a prior. Use one from bvc.priors, such as HalfT().")
    return prior


def _on_a_component(given: Any) -> Any:
    return given if isinstance(given, priors.LKJ) else as_prior(given)


def as_fixed_priors(given: FixedPriorLike) -> dict[str | None, Normal]:
    """Priors by the name of a coefficient, with None for all; text is as ``x=normal:0,2; normal:0,10``."""
    pairs: list[tuple[str | None, Any]]
    if isinstance(given, str):
        matches = [
            re.fullmatch(r"(?:(.*?)=\s*(?=normal\s*[:(]))?(.*)", part.strip(), re.I)
            for part in given.split(";")
        ]
        pairs = [(match[1] and match[1].strip(), match[2]) for match in matches if match and match[0]] or [
            (None, given)
        ]
    else:
        pairs = (
            [] if given is None else list(given.items()) if isinstance(given, Mapping) else [(None, given)]
        )
    if len(dict(pairs)) < len(pairs):
        raise PriorError(f"The fixed prior {given!r} gives a coefficient two priors.")
    return {name: _as_normal(prior) for name, prior in pairs}


def _as_normal(given: Any) -> Normal:
    prior = _parse_one(given) if isinstance(given, str) else given
    if not isinstance(prior, Normal):
        raise PriorError(
            f"{given!r} is not a prior on a coefficient. Use bvc.priors.Normal(mean, sd), which is spelled "
            "normal:0,10 or Intercept=normal:7.4,0.1."
        )
    return prior


def _kind(name: str) -> type | None:
    plain = re.sub(r"[-_\s]", "", name).lower()
    known = {spelling.replace("-", ""): kind for spelling, kind in SPELLINGS.items()}
    return (known | {kind.__name__.lower(): kind for kind in SPELLINGS.values()}).get(plain)


def _parse(text: str) -> priors.Prior:
    named: dict[str, priors.Prior] = {}
    correlations: dict[str, priors.LKJ] = {}
    general = []
    for part in filter(str.strip, text.split(";")):
        component, equals, rest = part.partition("=")
        if priors.LKJ in (_kind(re.split(r"[:(]", part)[0]), _kind(re.split(r"[:(]", rest)[0])):
            owner = component.strip() if _kind(re.split(r"[:(]", rest)[0]) else ""
            if owner in correlations or (correlations and "" in [owner, *correlations]):
                raise PriorError(f"In the prior {text!r}, give one lkj for all, or one for each grouping.")
            correlations[owner] = _parse_one(rest if owner else part)
        elif equals and _kind(re.split(r"[:(]", rest)[0]):
            if component.strip() in named:
                raise PriorError(f"The prior names {component.strip()!r} twice.")
            named[component.strip()] = as_prior(_parse_one(rest))
        elif equals and not _kind(re.split(r"[:(]", part)[0]) and re.match(r"\s*[A-Za-z]", rest):
            raise PriorError(unknown("prior", re.split(r"[:(]", rest)[0].strip(), SPELLINGS))
        else:
            general.append(as_prior(_parse_one(part)))
    if len(general) > 1 or not (general or named or correlations):
        raise PriorError(
            f"Cannot read the prior {text!r}. Give one prior for the whole model, and name the component "
            "for any other, as in 'half-t; batch=sd-below:5'."
        )
    if not (named or correlations):
        return general[0]
    default = general[0] if general else priors.Neutral()
    return priors.ByComponent(named, default, correlations.get("", correlations or None))


def _parse_one(text: str) -> Any:
    name, *rest = re.split(r"[:(]", text.strip().removesuffix(")"), maxsplit=1)
    kind = _kind(name)
    if kind is None:
        raise PriorError(unknown("prior", name.strip(), SPELLINGS))
    parameters = [field.name for field in fields(kind)]
    usage = f"{name.strip()} takes " + (", ".join(parameters) or "no values")
    values: dict[str, Any] = {}
    for position, item in enumerate("".join(rest).split(",")):
        if not item.strip():
            continue
        key, _, number = item.rpartition("=")
        key = key.strip() or (parameters[position] if position < len(parameters) else "")
        if key not in parameters or key in values:
            raise PriorError(f"Cannot read {item.strip()!r} in the prior {text.strip()!r}: {usage}.")
        try:
            values[key] = float(number)
        except ValueError:
            raise PriorError(f"In the prior {text.strip()!r}, {number.strip()!r} is not a number.") from None
    if kind is on_sds.SdBelow and "limit" not in values:
        raise PriorError("sd-below needs its limit, as in sd-below:5 or sd-below:5,0.9.")
    if kind is Normal and len(values) < 2:
        raise PriorError("normal needs its mean and its sd, as in normal:0,10.")
    return kind(**values)
