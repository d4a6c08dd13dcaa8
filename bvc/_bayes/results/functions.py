"""A user's function of the components and coefficients, evaluated on the draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bvc._bayes.results.outcome import Outcome
from bvc._design.composition import At
from bvc._design.expression import Expression, evaluate
from bvc._design.parser import parse_expression
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, BvcWarning, EstimateWarning, unknown
from bvc._support.quantities import PAIR_QUANTITIES, Quantities

Function = Callable[[Mapping[str, Array]], Any] | str


class _Draws(dict[str, Array]):
    """What a function receives. It notes a name that could mean two things, and computes `mean` on demand."""

    def __init__(self, outcome: Outcome, quantities: Quantities, means: Callable[[], Array]) -> None:
        self.variances = quantities.named(outcome.variances)
        self.coefficients = dict(zip(outcome.coefficients, np.moveaxis(outcome.beta, -1, 0), strict=True))
        self.quantities, self.parameters = quantities, outcome.variances
        self.means, self.cautions = means, list[BvcWarning]()
        super().__init__(self.coefficients | self.variances)

    def __getitem__(self, name: str) -> Array:
        if name in self.variances and name in self.coefficients:
            text = (
                f"{name} names both a variance and a coefficient, and was taken as the variance. Write "
                f"variance({name}) or coef({name})."
            )
            self.cautions.append(EstimateWarning(text))
        elif name == "mean" and name in self:
            tag = "variance" if name in self.variances else "coef"
            text = (
                f"The model has a term called mean, so mean was taken as {tag}(mean), and not as the mean of "
                "the response. Write that to confirm it, or rename the column."
            )
            self.cautions.append(EstimateWarning(text))
        return super().__getitem__(name)

    def __missing__(self, name: str) -> Array:
        quantities, (tag, _, inner) = self.quantities, str(name).removesuffix(")").partition("(")
        if tag in PAIR_QUANTITIES and inner:
            return quantities.target(tag, inner).value(self.parameters)
        if tag in ("variance", "coef") and inner:
            values = self.variances if tag == "variance" else self.coefficients
            if (inner := quantities.spelled(inner) if tag == "variance" else inner) not in values:
                raise BvcError(unknown("component" if tag == "variance" else "coefficient", inner, values))
            return values[inner]
        means = [total.removesuffix("total") + "mean" for total in quantities.totals]
        if name in means:
            return self.means()[..., means.index(name)]
        if (spelled := quantities.spelled(name)) in self.variances:
            return self.variances[spelled]
        if spelled in quantities.parameters.names and ("covariance", spelled) in quantities.rows():
            raise BvcError(f"{name} is a pair. Write correlation(`{name}`) or covariance(`{name}`).")
        raise BvcError(unknown("component", name, [*self, *means]))


def evaluate_function(
    function: Function, outcome: Outcome, means: Callable[[], Array], at: At = None
) -> tuple[Array, list[BvcWarning]]:
    """One value for each draw, and any cautions about the names used. `means` gives each trait's mean."""
    values = _Draws(outcome, outcome.quantities_at(at), means)
    if isinstance(function, str):
        expression = parse_expression(function)
        result = evaluate(expression, values, {})
        if len(outcome.coefficients) > 1 and _is_spread_over_intercept(expression, values):
            text = (
                "Intercept is the response where each covariate is 0 and each factor at its first level. "
                "For a CV, divide by mean."
            )
            values.cautions.append(EstimateWarning(text))
    elif callable(function):
        result = np.asarray(function(values))
    else:
        raise BvcError(f"Give a function of the components, or an expression as text, not {function!r}.")
    if result.shape != outcome.variances.shape[:2] or result.dtype.kind not in "biuf":
        raise BvcError("The function must give one number for each draw, by arithmetic on whole arrays.")
    if not np.isfinite(result).all():
        raise BvcError(f"The function is infinite or undefined in {(~np.isfinite(result)).sum():,} draws.")
    return result, values.cautions


def _is_spread_over_intercept(node: Expression, values: _Draws) -> bool:
    if node.head == "/" and node.arguments[1].columns() == ["Intercept"]:
        return any(name in values.variances for name in node.arguments[0].columns())
    return any(_is_spread_over_intercept(argument, values) for argument in node.arguments)
