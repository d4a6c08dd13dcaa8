"""The named functions of the variance components, the same for every method."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bvc._support.arrays import Array
from bvc._support.errors import BvcError, check_choice, unknown
from bvc._support.parameters import Parameters

QUANTITIES = ("variance", "sd", "share", "ratio", "icc")
# A name can be both a component and a coefficient; variance(x) and coef(x) say which is meant.
NAME_TAGS = ("variance", "coef")


def ordered_index(keys: Iterable[tuple[str, ...]], names: list[str]) -> pd.MultiIndex:
    """An index with its levels in order of appearance, so that pandas takes partial keys quietly."""
    codes, levels = zip(*(pd.factorize(pd.Index(column)) for column in zip(*keys, strict=True)), strict=True)
    return pd.MultiIndex(levels, codes, names=names)


@dataclass(frozen=True, eq=False)
class Target:
    """One quantity: (top @ s) / (bottom @ s), or top @ s if there is no bottom; for "sd", its root."""

    quantity: str
    component: str
    top: Array
    bottom: Array | None

    def value(self, variances: Array) -> Array:
        """The quantity at variances (..., K + 1). Only the components that it involves may be NaN."""
        value = _combine(variances, self.top)
        with np.errstate(all="ignore"):
            if self.bottom is not None:
                return value / _combine(variances, self.bottom)
            return np.sqrt(value) if self.quantity == "sd" else value

    def gradient(self, variances: Array) -> Array:
        """The derivative of `value`, for the delta method."""
        with np.errstate(all="ignore"):
            value = self.value(variances)
            if self.bottom is not None:
                return (self.top - value * self.bottom) / _combine(variances, self.bottom)
            return np.where(self.top != 0, self.top / (2 * value), 0.0) if self.quantity == "sd" else self.top

    @property
    def involved(self) -> Array:
        """Which components the quantity depends on."""
        return (self.top != 0) | (self.bottom is not None and self.bottom != 0)

    @property
    def single(self) -> int | None:
        """The one component in the numerator, if there is only one."""
        involved = np.flatnonzero(self.top)
        return int(involved[0]) if len(involved) == 1 else None

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of the quantity. Only a restricted term can make an ICC negative."""
        lower = -1.0 if (self.top < 0).any() else 0.0
        return lower, 1.0 if self.quantity in ("share", "icc") else np.inf


def _combine(variances: Array, weights: Array) -> Array:
    used = weights != 0
    return variances[..., used] @ weights[used]


@dataclass(frozen=True, eq=False)
class Quantities:
    """The linear maps behind the total and the ICCs.

    Attributes
    ----------
    weights : what each component adds to the variance of one observation, (K + 1,)
    covariances : row k gives the covariance of two observations that share only a level of k, (K, K + 1)
    """

    parameters: Parameters
    weights: Array
    covariances: Array

    @property
    def components(self) -> tuple[str, ...]:
        """The names of the variances."""
        return self.parameters.names

    @property
    def terms(self) -> tuple[str, ...]:
        """Those of the random terms."""
        return self.parameters.term_names

    def components_with(self, quantity: str) -> tuple[str, ...]:
        """The components that have this quantity."""
        return self.terms if quantity in ("ratio", "icc") else self.components

    def rows(self) -> list[tuple[str, str]]:
        """The (quantity, component) pairs of a summary, in order."""
        everything, terms = (*self.components, "total"), self.terms
        groups = (everything, everything, self.components, terms, terms)
        return [
            (quantity, name) for quantity, names in zip(QUANTITIES, groups, strict=True) for name in names
        ]

    def spelled(self, name: str) -> str:
        """A component as the formula spells it, whatever the order of its factors; other names stay."""
        if name in (*self.components, "total"):
            return name
        wanted = sorted(part.strip(" `") for part in str(name).split(":"))
        return next((known for known in self.components if sorted(known.split(":")) == wanted), name)

    def target(self, quantity: str, component: str | list[str] | tuple[str, ...]) -> Target:
        """Look up a quantity. A list of components, or "a + b", stands for their sum."""
        check_choice("quantity", quantity, QUANTITIES)
        if isinstance(component, str):
            whole = component in self.components
            names = [component] if whole else [name.strip() for name in component.split("+")]
        else:
            names = list(component) if isinstance(component, list | tuple) else [component]
        names = [self.spelled(name) for name in names]
        label = " + ".join(map(str, names))
        if names == ["total"] and quantity in ("variance", "sd"):
            return Target(quantity, label, self.weights, None)
        allowed = self.components_with(quantity)
        for name in names:
            if name not in allowed:
                extra = ("total",) if quantity in ("variance", "sd") and len(names) == 1 else ()
                raise BvcError(unknown(f"component for {quantity}:", name, (*allowed, *extra)))
        if not names or len(set(names)) < len(names) or (quantity == "icc" and len(names) > 1):
            raise BvcError(f"{quantity} cannot be taken of {label or 'no component'}: name each term once.")
        chosen = np.array([float(name in names) for name in self.components])
        if quantity == "share":
            return Target(quantity, label, chosen * self.weights, self.weights)
        if quantity == "icc":
            return Target(quantity, label, self.covariances[self.components.index(names[0])], self.weights)
        residual = self.parameters.only(self.parameters.residual)
        return Target(quantity, label, chosen, residual if quantity == "ratio" else None)

    def named(self, variances: Array) -> dict[str, Array]:
        """The variances by name, with the total."""
        values = {name: variances[..., index] for index, name in enumerate(self.components)}
        return values | {"total": variances @ self.weights}
