"""Priors as short text, for the command line: ``hill:df=2,c=0.002`` or ``batch=sd-below:5; half-t``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from bvc._bayes.priors import catalogue as priors
from bvc._support.errors import PriorError, unknown

SPELLINGS: dict[str, type[priors.Prior]] = {
    "neutral": priors.Neutral,
    "box-tiao": priors.BoxTiao,
    "reference": priors.Reference,
    "hill": priors.Hill,
    "inverse-gamma": priors.InverseGamma,
    "half-t": priors.HalfT,
    "half-normal": priors.HalfNormal,
    "exponential": priors.Exponential,
    "uniform-shrinkage": priors.UniformShrinkage,
    "dirichlet": priors.DirichletShares,
    "sd-below": priors.SdBelow,
}
PriorLike = priors.Prior | str | Mapping[str, priors.Prior | str] | None


def as_prior(prior: PriorLike) -> priors.Prior:
    """Take a prior, its spelling, a mapping by component, or None for the default."""
    if prior is None:
        return priors.Neutral()
    if isinstance(prior, str):
        return _parse(prior)
    if isinstance(prior, Mapping):
        return priors.ByComponent({name: as_prior(part) for name, part in prior.items()})
    if isinstance(prior, type) and issubclass(prior, priors.Prior):
        raise PriorError(f"Call the prior to make one: {prior.__name__}(), not {prior.__name__}.")
    if not isinstance(prior, priors.Prior):
        raise PriorError(f"{prior!r} is not a prior. Use one from bvc.priors, such as HalfT().")
    return prior


def _kind(name: str) -> type[priors.Prior] | None:
    plain = re.sub(r"[-_\s]", "", name).lower()
    known = {spelling.replace("-", ""): kind for spelling, kind in SPELLINGS.items()}
    return (known | {kind.__name__.lower(): kind for kind in SPELLINGS.values()}).get(plain)


def _parse(text: str) -> priors.Prior:
    named: dict[str, priors.Prior] = {}
    general = []
    for part in filter(str.strip, text.split(";")):
        component, equals, rest = part.partition("=")
        if equals and _kind(re.split(r"[:(]", rest)[0]):
            if component.strip() in named:
                raise PriorError(f"The prior names {component.strip()!r} twice.")
            named[component.strip()] = _parse_one(rest)
        elif equals and not _kind(re.split(r"[:(]", part)[0]) and re.match(r"\s*[A-Za-z]", rest):
            raise PriorError(unknown("prior", re.split(r"[:(]", rest)[0].strip(), SPELLINGS))
        else:
            general.append(_parse_one(part))
    if len(general) > 1 or not (general or named):
        raise PriorError(
            f"Cannot read the prior {text!r}. Give one prior for the whole model, and name the component "
            "for any other, as in 'half-t; batch=sd-below:5'."
        )
    return priors.ByComponent(named, *general) if named else general[0]


def _parse_one(text: str) -> priors.Prior:
    name, *rest = re.split(r"[:(]", text.strip().removesuffix(")"), maxsplit=1)
    kind = _kind(name)
    if kind is None:
        raise PriorError(unknown("prior", name.strip(), SPELLINGS))
    parameters = [field.name for field in fields(kind)]
    usage = f"{name.strip()} takes " + (", ".join(parameters) or "no values")
    values: dict[str, Any] = {}
    for position, item in enumerate(filter(str.strip, "".join(rest).split(","))):
        key, _, number = item.rpartition("=")
        key = key.strip() or (parameters[position] if position < len(parameters) else "")
        if key not in parameters or key in values:
            raise PriorError(f"Cannot read {item.strip()!r} in the prior {text.strip()!r}: {usage}.")
        try:
            values[key] = float(number)
        except ValueError:
            raise PriorError(f"In the prior {text.strip()!r}, {number.strip()!r} is not a number.") from None
    if kind is priors.SdBelow and "limit" not in values:
        raise PriorError("sd-below needs its limit, as in sd-below:5 or sd-below:5,0.9.")
    return kind(**values)
