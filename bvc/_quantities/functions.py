"""A user's function of the components and coefficients, evaluated on many values of them at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bvc._design.formula.expression import Expression, evaluate
from bvc._design.formula.parser import parse_expression
from bvc._design.record import Design
from bvc._design.rows.observations import fixed_variances, mean_values
from bvc._quantities.totals import Quantities
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, BvcWarning, EstimateWarning, unknown
from bvc._support.names import PAIR_QUANTITIES

Function = Callable[[Mapping[str, Array]], Any] | str
_OF_THE_FIXED_PART = {
    "mean": (mean_values, "the mean of the response"),
    "fixed": (fixed_variances, "the variance of the fixed part"),
}


@dataclass(frozen=True, eq=False)
class Points:
    """Values of the parameters, with any leading axes.

    Attributes
    ----------
    variances : the working parameters in the user's units, (..., P)
    beta, design : called only if they are needed. The second takes the name that needs it, and may refuse.
    is_mean_only : whether the fixed part is each trait's intercept and nothing else
    """

    quantities: Quantities
    variances: Array
    coefficients: tuple[str, ...]
    beta: Callable[[], Array]
    design: Callable[[str], Design]
    is_mean_only: bool = False


class Named(Mapping[str, Array]):
    """What a function receives. It notes a name that could mean two things, and whether beta was read."""

    def __init__(self, points: Points) -> None:
        self.points, self.variances = points, points.quantities.named(points.variances)
        self.cautions, self.reads_beta = list[BvcWarning](), False

    def __iter__(self) -> Any:
        return iter(dict.fromkeys([*self.points.coefficients, *self.variances]))

    def __len__(self) -> int:
        return len({*self.points.coefficients, *self.variances})

    def __contains__(self, name: object) -> bool:
        return name in self.variances or name in self.points.coefficients

    def get(self, name: str, default: Any = None) -> Any:
        """As a dict's."""
        if name not in self:
            return default
        return self[name]

    def _beta(self) -> Array:
        self.reads_beta = True
        return self.points.beta()

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            return self._computed(name)
        tag = "variance" if name in self.variances else "coef"
        if name in self.variances and name in self.points.coefficients:
            text = (
                f"{name} names both a variance and a coefficient, and was taken as the variance. Write "
                f"variance({name}) or coef({name})."
            )
            self.cautions.append(EstimateWarning(text))
        elif name in _OF_THE_FIXED_PART:
            text = (
                f"The model has a term called {name}, so {name} was taken as {tag}({name}), and not as "
                f"{_OF_THE_FIXED_PART[name][1]}. Write that to confirm it, or rename the column."
            )
            self.cautions.append(EstimateWarning(text))
        return self._tagged(tag, name)

    def _tagged(self, tag: str, name: str) -> Array:
        if tag == "coef":
            if name not in self.points.coefficients:
                raise BvcError(unknown("coefficient", name, self.points.coefficients))
            return self._beta()[..., self.points.coefficients.index(name)]
        if (name := self.points.quantities.spelled(name)) not in self.variances:
            raise BvcError(unknown("component", name, self.variances))
        return self.variances[name]

    def _computed(self, name: str) -> Array:
        points, (tag, _, inner) = self.points, str(name).removesuffix(")").partition("(")
        quantities = points.quantities
        if tag in PAIR_QUANTITIES and inner:
            return quantities.target(tag, inner).value(points.variances)
        if tag in ("variance", "coef") and inner:
            return self._tagged(tag, inner)
        of_traits = {
            total.removesuffix("total") + kind: (kind, trait)
            for kind in _OF_THE_FIXED_PART
            for trait, total in enumerate(quantities.totals)
        }
        if name in of_traits:
            kind, trait = of_traits[name]
            if points.is_mean_only:
                return self._beta()[..., trait] * (kind == "mean")
            return _OF_THE_FIXED_PART[kind][0](points.design(kind), self._beta())[..., trait]
        if (spelled := quantities.spelled(name)) in self.variances:
            return self.variances[spelled]
        if spelled in quantities.parameters.names and ("covariance", spelled) in quantities.rows():
            raise BvcError(f"{name} is a pair. Write correlation(`{name}`) or covariance(`{name}`).")
        raise BvcError(unknown("component", name, [*self, *of_traits]))


def named_functions(function: Function | Mapping[str, Function]) -> dict[str, Function]:
    """The argument of `derive`, by the name of each row."""
    if not isinstance(function, Mapping):
        function = {function if isinstance(function, str) else "value": function}
    if not function:
        raise BvcError("Give at least one function.")
    return dict(function)


def evaluate_function(function: Function, points: Points) -> tuple[Array, Named]:
    """One value for each point, which need not be finite; and what the function read."""
    values = Named(points)
    if isinstance(function, str):
        expression = parse_expression(function)
        result = evaluate(expression, values, {})
        if len(points.coefficients) > 1 and _is_spread_over_intercept(expression, values):
            text = (
                "Intercept is the response where each covariate is 0 and each factor at its first level. "
                "For a CV, divide by mean."
            )
            values.cautions.append(EstimateWarning(text))
    elif callable(function):
        result = np.asarray(function(values))
    else:
        raise BvcError(f"Give a function of the components, or an expression as text, not {function!r}.")
    if result.shape != points.variances.shape[:-1] or result.dtype.kind not in "biuf":
        raise BvcError("The function must give one number for each draw, by arithmetic on whole arrays.")
    return result, values


def _is_spread_over_intercept(node: Expression, values: Named) -> bool:
    if node.head == "/" and node.arguments[1].columns() == ["Intercept"]:
        return any(name in values.variances for name in node.arguments[0].columns())
    return any(_is_spread_over_intercept(argument, values) for argument in node.arguments)
