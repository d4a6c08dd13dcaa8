"""The named functions of the variance components, the same for every method."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvc._design.composition import At, Composition
from bvc._design.record import Design
from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, check_choice, unknown
from bvc._support.memory import once_per_layout
from bvc._support.names import PAIR_QUANTITIES, is_same_name

QUANTITIES = ("variance", "sd", "share", "ratio", "icc")
SCALES = ("latent", "response")
_ROUNDING = 1e-13


class ResponseFunction(NamedTuple):
    """A quantity on the scale of a family's response, from parameters (S, P) and coefficients (S, p)."""

    values: Callable[[Array, Array], Array]
    key: Hashable


@dataclass(frozen=True, eq=False)
class Target:
    """One quantity: (top @ s) / (bottom @ s), or top @ s if there is no bottom; for "sd", its root.

    A correlation has two rows in `bottom`, and divides by the root of the product of their values.
    """

    quantity: str
    component: str
    top: Array
    bottom: Array | None
    may_be_negative: bool = False  # only a restricted term's ICC, beside covariances
    on_response: ResponseFunction | None = None  # it then takes the place of `value`

    @property
    def key(self) -> Hashable:
        """The same for two targets that are the same function."""
        if self.on_response:
            return self.on_response.key
        return (
            self.quantity == "sd",
            self.top.tobytes(),
            None if self.bottom is None else self.bottom.tobytes(),
        )

    def value(self, variances: Array) -> Array:
        """The quantity at variances (..., K + 1). Only the components that it involves may be NaN."""
        value = _combine(variances, self.top)
        with np.errstate(all="ignore"):
            if self.bottom is not None and self.bottom.ndim == 2:
                first, second = (np.sqrt(_combine(variances, row)) for row in self.bottom)
                value = value / first / second
                return np.where(np.abs(np.abs(value) - 1) < _ROUNDING, np.sign(value), value)
            if self.bottom is not None:
                return value / _combine(variances, self.bottom)
            return np.sqrt(value) if self.quantity == "sd" else value

    def gradient(self, variances: Array) -> Array:
        """The derivative of `value`, for the delta method."""
        with np.errstate(all="ignore"):
            value = self.value(variances)
            if self.bottom is not None and self.bottom.ndim == 2:
                both = self.bottom @ variances
                return self.top / np.sqrt(both.prod()) - value / 2 * (1 / both) @ self.bottom
            if self.bottom is not None:
                return (self.top - value * self.bottom) / _combine(variances, self.bottom)
            return np.where(self.top != 0, self.top / (2 * value), 0.0) if self.quantity == "sd" else self.top

    @property
    def involved(self) -> Array:
        """Which components the quantity depends on."""
        return (self.top != 0) | (self.bottom is not None and np.atleast_2d(self.bottom).any(axis=0))

    @property
    def single(self) -> int | None:
        """The one component in the numerator, if there is only one."""
        involved = np.flatnonzero(self.top)
        return int(involved[0]) if len(involved) == 1 else None

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of the quantity."""
        if self.quantity in PAIR_QUANTITIES:
            return (-1.0, 1.0) if self.quantity == "correlation" else (-np.inf, np.inf)
        lower = -1.0 if self.may_be_negative else 0.0
        return lower, 1.0 if self.quantity in ("share", "icc") else np.inf


def _combine(variances: Array, weights: Array) -> Array:
    used = weights != 0
    if used.sum() == 1:  # a product with one column takes many times as long
        return variances[..., used.argmax()] * weights[used.argmax()]
    return variances[..., used] @ weights[used]


@dataclass(frozen=True, eq=False)
class Quantities:
    """The linear maps behind the total and the ICCs of a model of random intercepts.

    Attributes
    ----------
    weights : what each component adds to the variance of one observation, (K + 1,)
    covariances : row k gives the covariance of two observations that share only a level of k, (K, K + 1)
    link : the link on whose latent scale the quantities are, unless the response is normal
    """

    parameters: Parameters
    weights: Array
    covariances: Array
    link: str | None = field(default=None, kw_only=True)

    @property
    def components(self) -> tuple[str, ...]:
        """The names of the variances."""
        return self.parameters.names

    @property
    def terms(self) -> tuple[str, ...]:
        """Those of the random terms."""
        return self.parameters.term_names

    @property
    def traits(self) -> tuple[str, ...]:
        """Their names, or nothing for a single response."""
        return tuple(total.removesuffix("|total") for total in self.totals if total != "total")

    @property
    def totals(self) -> tuple[str, ...]:
        """The name of each trait's total."""
        return ("total",)

    @property
    def kinds(self) -> tuple[str, ...]:
        """The quantities that the model has."""
        return QUANTITIES

    @property
    def scales(self) -> tuple[str, ...]:
        """Those on which there are results."""
        return SCALES if self.link else SCALES[:1]

    @property
    def has_known_variances(self) -> bool:
        """Whether each row's residual variance was given."""
        return self.parameters.is_residual_known and self.link is None

    @property
    def to_formula(self) -> Array:
        """The map from the working parameters to the variances and covariances of the formula, (P, P)."""
        return np.eye(len(self.parameters))

    def in_formula(self, variances: Array) -> Array:
        """Apply `to_formula` along the first axis. A NaN spoils only what it enters."""
        spoilt = (self.to_formula != 0) @ np.isnan(variances)
        return np.where(spoilt, np.nan, self.to_formula @ np.nan_to_num(variances, posinf=np.inf))

    def components_with(self, quantity: str) -> tuple[str, ...]:
        """The components that have this quantity."""
        return self.terms if quantity in ("ratio", "icc") else self.components

    def rows(self) -> list[tuple[str, str]]:
        """The (quantity, component) pairs of a summary, in order."""
        return [(quantity, name) for quantity in self.kinds for name in self._rows_of(quantity)]

    def _rows_of(self, quantity: str) -> tuple[str, ...]:
        return (*self.components_with(quantity), *self.totals * (quantity in ("variance", "sd")))

    @cached_property
    def _names(self) -> list[str]:
        return [name for _, name in self.rows()]

    def spelled(self, name: str) -> str:
        """A component as the formula spells it, whatever the order of its factors; other names stay."""
        if name in self._names:
            return name
        return next((each for each in self._names if is_same_name(each, name)), name)

    def check(self, quantity: str) -> None:
        """Refuse a quantity that the model does not have."""
        if quantity in PAIR_QUANTITIES and quantity not in self.kinds:
            raise BvcError(f"This model has no {quantity}. A term such as (x|group), or cbind(), has one.")
        check_choice("quantity", quantity, self.kinds)
        if not self._rows_of(quantity):
            raise BvcError(f"This model has no {quantity}, because it has no random term.")

    def target(self, quantity: str, component: str | list[str] | tuple[str, ...]) -> Target:
        """Look up a quantity. A list of components, or "a + b", stands for their sum."""
        self.check(quantity)
        if isinstance(component, str):
            whole = component in self.parameters.names or component in self._rows_of(quantity)
            names = [component] if whole else [name.strip() for name in component.split("+")]
        else:
            names = list(component) if isinstance(component, list | tuple) else [component]
        names = [self.spelled(name) for name in names]
        label = " + ".join(map(str, names))
        allowed = self._rows_of(quantity) if len(names) == 1 else self.components_with(quantity)
        for name in names:
            if name not in allowed:
                raise BvcError(unknown(f"component for {quantity}:", name, allowed))
        is_single = quantity in ("icc", *PAIR_QUANTITIES)
        if not names or len(set(names)) < len(names) or (is_single and len(names) > 1):
            raise BvcError(f"{quantity} cannot be taken of {label or 'no component'}: name each term once.")
        return self._target(quantity, label, names)

    def _target(self, quantity: str, label: str, names: list[str]) -> Target:
        if names == ["total"]:
            return Target(quantity, label, self.weights, None)
        chosen = np.array([float(name in names) for name in self.components])
        if quantity == "share":
            return Target(quantity, label, chosen * self.weights, self.weights)
        if quantity == "icc":
            top = self.covariances[self.components.index(names[0])]
            return Target(quantity, label, top, self.weights, bool((top < 0).any()))
        residual = self.parameters.only(self.parameters.residual)
        return Target(quantity, label, chosen, residual if quantity == "ratio" else None)

    def values(self, quantity: str, parameters: Array) -> Array:
        """One quantity of all the components that have it, along the last axis."""
        names = self.components_with(quantity)
        return np.stack([self._target(quantity, name, [name]).value(parameters) for name in names], axis=-1)

    def named(self, parameters: Array) -> dict[str, Array]:
        """The variances by name, with the totals."""
        return {
            name: self._target("variance", name, [name]).value(parameters)
            for name in self._rows_of("variance")
        }


@dataclass(frozen=True, eq=False)
class GroupedQuantities(Quantities):
    """For any other model. Shares, ratios and ICCs belong to a grouping, which may have several components.

    Attributes
    ----------
    weights : each trait's total, (T, P)
    covariances : as in `Quantities`, for each trait and grouping, (T, K, P)
    parts : what each grouping, and last the residual, adds to the total, (T, K + 1, P)
    trait_names : as `Quantities.traits`
    """

    parts: Array
    formula_map: Array
    groupings: tuple[str, ...]
    trait_names: tuple[str, ...]

    @cached_property
    def components(self) -> tuple[str, ...]:
        return tuple(self.parameters.names[place] for place in self.parameters.components)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        return tuple(name for name in self.components if name in self.parameters.term_names)

    @property
    def totals(self) -> tuple[str, ...]:
        return tuple(self._by_trait(["total"]))

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(kind for kind in (*QUANTITIES, *PAIR_QUANTITIES) if self._rows_of(kind))

    @property
    def to_formula(self) -> Array:
        return self.formula_map

    def _by_trait(self, owners: Iterable[str]) -> dict[str, tuple[int, int]]:
        """The name of each owner's part in each trait, with the numbers of the trait and of the owner."""
        prefixes = [f"{trait}|" for trait in self.trait_names] or [""]
        return {
            prefix + owner: (trait, number)
            for number, owner in enumerate(owners)
            for trait, prefix in enumerate(prefixes)
        }

    def components_with(self, quantity: str) -> tuple[str, ...]:
        parameters = self.parameters
        if quantity in PAIR_QUANTITIES:
            return tuple(parameters.names[place] for place in np.flatnonzero(~parameters.is_variance))
        if quantity in ("variance", "sd"):
            return self.components
        has_residual = quantity == "share" and not self.has_known_variances
        return tuple(self._by_trait([*self.groupings, *["residual"] * has_residual]))

    def _target(self, quantity: str, label: str, names: list[str]) -> Target:
        if quantity in ("variance", "sd") and names[0] in self.totals:
            return Target(quantity, label, self.weights[self.totals.index(names[0])], None)
        if quantity in ("variance", "sd", *PAIR_QUANTITIES):
            places = [self.parameters.names.index(name) for name in names]
            both = (
                self.formula_map[self.parameters.pairs[:, places[0]]] if quantity == "correlation" else None
            )
            return Target(quantity, label, self.formula_map[places].sum(axis=0), both)
        known = self._by_trait([*self.groupings, "residual"])
        traits, owners = zip(*(known[name] for name in names), strict=True)
        if len(set(traits)) > 1:
            raise BvcError(f"{quantity} cannot be taken of {label}: each trait has its own total.")
        trait, parts = traits[0], self.covariances if quantity == "icc" else self.parts
        bottom = self.parts[trait, -1] if quantity == "ratio" else self.weights[trait]
        return Target(quantity, label, parts[trait, list(owners)].sum(axis=0), bottom)


@once_per_layout
def quantities_of(design: Design) -> Quantities:
    """The total, shares and ICCs as functions of the components, averaged over the rows."""
    if design.composition is not None:
        return grouped_quantities(design.composition)
    mixing, shared = design.full_mixing, design.nested | np.eye(len(design.terms), dtype=bool)
    return Quantities(design.parameters, mixing.sum(axis=0), shared @ mixing[design.parameters.terms])


def grouped_quantities(composition: Composition, at: At = None) -> GroupedQuantities:
    """Those of a composition, at these values of some columns."""
    parts = composition.parts_at(at)
    return GroupedQuantities(
        parameters=composition.parameters,
        weights=parts.sum(axis=1),
        covariances=composition.shared @ parts[:, :-1],
        parts=parts,
        formula_map=composition.formula_map,
        groupings=composition.groupings,
        trait_names=composition.traits,
        link=composition.link,
    )


def quantities_at(design: Design, at: At) -> Quantities:
    """A model's quantities, at these values if there are any."""
    return taken_at(quantities_of(design), design.composition, at)


def taken_at(usual: Quantities, composition: Composition | None, at: At) -> Quantities:
    """The same for a result, which may have no design."""
    if at is None or (isinstance(at, Mapping) and not at):
        return usual
    if composition is None:
        raise BvcError(
            "at has no effect here: every row has the same variance. It is for models with random slopes, "
            "residual_by, weights or known_variance."
        )
    return grouped_quantities(composition, at)
