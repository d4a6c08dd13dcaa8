"""The prior as ArviZ's groups: its draws, and its log density at the posterior's."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._bayes.priors.statements import Law
from bvc._bayes.results.outcome import Outcome, dataset, posterior_group
from bvc._design.record import Design
from bvc._quantities.scales import with_link_variance
from bvc._support.arrays import Array

_SIZE = (1, 4000)
_ANY_LAW = Law("expon", (), 1.0)
# For each kind of statement, its variable in log_prior and that variable's dimension.
_VARIABLES = {
    "variance": ("variance", "component"),
    "coefficient": ("beta", "coef"),
    "correlations": ("correlation", "matrix"),
    "study": ("earlier_study", "study"),
}


def prior_groups(design: Design, density: Density, outcome: Outcome) -> dict[str, Any]:
    """`prior` and `log_prior`, as far as they exist."""
    groups = {"prior": _prior(design, density, outcome), "log_prior": _log_prior(design, density, outcome)}
    return {name: group for name, group in groups.items() if group.data_vars}


def _log_prior(design: Design, density: Density, outcome: Outcome) -> Any:
    logs, variables, coords = density.stated_log_densities(design, outcome.variances, outcome.beta), {}, {}
    for kind, (variable, dim) in _VARIABLES.items():
        if named := {each.name: values for each, values in logs.items() if each.kind == kind}:
            variables[variable] = (("chain", "draw", dim), np.stack(list(named.values()), axis=-1))
            coords[dim] = list(named)
    return dataset(dict(variables), coords)


def _prior(design: Design, density: Density, outcome: Outcome) -> Any:
    """The posterior's variables, with NaN for a component or coefficient whose prior is improper."""
    if not any(statement.law for statement in density.statements):
        return dataset({}, {})
    rng = np.random.default_rng([outcome.settings["seed"], 2])
    with np.errstate(all="ignore"):  # a very wide prior overflows
        beta = _coefficients(design, density, rng)
        variances, is_improper = _variances(design, density, rng)
        if design.formula.family:
            variances = with_link_variance(design, variances, beta)
        group = posterior_group(replace(outcome, variances=variances, beta=beta), {}, {})
    to_working = np.eye(len(is_improper)) if density.basis is None else np.linalg.inv(density.basis)
    for quantity in set(group.data_vars) - {"beta"}:
        for column, name in enumerate(outcome.quantities.components_with(quantity)):
            target = outcome.quantities.target(quantity, name)
            forms = np.vstack([target.top] if target.bottom is None else [target.top, target.bottom])
            loadings = np.abs(forms @ to_working)
            if (loadings > 1e-9 * loadings.max(axis=1, keepdims=True))[:, is_improper].any():
                group[quantity].values[..., column] = np.nan
    return group.drop_vars([name for name, values in group.data_vars.items() if np.isnan(values).all()])


def _variances(design: Design, density: Density, rng: np.random.Generator) -> tuple[Array, Array]:
    """Working parameters in the user's units; and which of the prior's own have only a stand-in's draws."""
    parameters = design.parameters
    is_improper = np.zeros(len(parameters), dtype=bool)
    if not density.laws:
        laws = [each.law for each in density.statements if each.kind == "variance"]
        has_study = any(each.kind == "study" for each in density.statements)
        is_improper[parameters.components] = [law is None or has_study for law in laws]
        density = replace(
            density, laws=tuple(law.times(1 / parameters.unit) if law else _ANY_LAW for law in laws)
        )
    first, second = is_improper[parameters.pairs]
    return parameters.to_user(density.draw(parameters, rng, _SIZE)), first | second


def _coefficients(design: Design, density: Density, rng: np.random.Generator) -> Array:
    """A family's prior on its intercept is at the means of the other columns, so that one is drawn last."""
    beta = np.full((*_SIZE, design.fixed.rank), np.nan)
    for each in reversed(density.statements):
        if each.kind == "coefficient" and each.law:
            others = beta[..., each.places[1:]] @ each.loadings[1:]
            beta[..., each.places[0]] = (each.law.draw(rng, _SIZE) - others) / each.loadings[0]
    return beta
