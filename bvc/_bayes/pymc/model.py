"""A design and a prior as a PyMC model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bvc._bayes.modes.search import (
    can_search,
    find_modes,
    modes_in_words,
    other_starts,
    that_matter,
    unsearched_caution,
)
from bvc._bayes.priors.density import Density
from bvc._bayes.results.arviz_bridge import arviz
from bvc._bayes.results.outcome import quantity_dimensions
from bvc._design.record import Design
from bvc._likelihood.choice import integrated_likelihood
from bvc._likelihood.families.likelihood import IntegratedFamily
from bvc._likelihood.system import CoefficientRows
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import Array, dense
from bvc._support.errors import BvcError, BvcWarning, ConvergenceWarning, MethodError, emit

arviz()  # before PyMC imports it, so that its notice on import is filtered

import pymc as pm  # noqa: E402
import pytensor.tensor as pt  # noqa: E402

from bvc._bayes.pymc import families, observed, priors  # noqa: E402
from bvc._bayes.pymc.coordinates import Coordinates  # noqa: E402
from bvc._bayes.pymc.effects import term_effects  # noqa: E402
from bvc._bayes.pymc.marginal import Marginal  # noqa: E402

# The modes are sought in the working matrices, and one may lie in the funnel that `Coordinates` avoids. A
# partial correlation with these log odds marks such a mode, which is no place to start.
_SINGULAR_FROM = 12.0


def start_of(design: Design, density: Density, to_sample: bool) -> tuple[Array, tuple[BvcWarning, ...]]:
    """The variances to start from. NUTS cannot weigh several modes, so we do not sample where there are.

    A user who extends the model may change its modes, and gets a caution.
    """
    likelihood = integrated_likelihood(design, density.coefficients)
    starts = other_starts(likelihood, density)
    # The rough values have no correlations, on which the choice to centre a column rests.
    if likelihood.is_linear and not (starts or design.parameters.matrices):
        return likelihood.rough, ()
    if not can_search(likelihood):
        return likelihood.rough, (unsearched_caution(),) if starts else ()
    modes = that_matter(find_modes(likelihood, density, starts))
    cautions = []
    if len(modes) > 1:
        text = f"{modes_in_words(design, modes)} PyMC cannot weigh them. method='gibbs' moves between them."
        if to_sample:
            raise MethodError(text)
        cautions.append(ConvergenceWarning(text))
    log_odds = modes[0].centre[~design.parameters.is_variance[: design.parameters.estimated]]
    if (np.abs(log_odds) > _SINGULAR_FROM).any():
        return likelihood.rough, tuple(cautions)
    return design.parameters.constrain(modes[0].centre), tuple(cautions)


def to_extend(design: Design, density: Density, marginal: bool, likelihood: bool) -> Any:
    """`Model.to_pymc`."""
    for name, value in (("marginal", marginal), ("likelihood", likelihood)):
        if not isinstance(value, bool | np.bool_):
            raise BvcError(f"{name} must be True or False, not {value!r}.")
    if marginal and not likelihood:
        raise MethodError(
            "marginal=True integrates the effects out of bvc's own likelihood, so it cannot go with "
            "likelihood=False. Leave marginal out."
        )
    start, cautions = start_of(design, density, to_sample=False)
    emit([*density.cautions, *cautions])
    return render(design, density, start, marginal, observes=likelihood)


def render(
    design: Design, density: Density, start: Array, marginal: bool, by_row: bool = True, observes: bool = True
) -> Any:
    """The free variables are in scaled units and are zero at `start`; the named quantities are the user's.

    Without `by_row` the likelihood is written on the cell means, which gives the same posterior faster.
    A model that `observes` nothing ends at the mean `mu`.
    """
    quantities, prior = quantities_of(design), density.coefficients
    if marginal:
        design.require_normal("marginal=True", "Its effects cannot be integrated out exactly. Leave it out.")
    coords = {dim: quantities.components_with(kind) for kind, dim in quantity_dimensions(quantities).items()}
    coords["coef"] = tuple(design.fixed.names)
    needs_matrices = design.has_mean_squares and bool(design.terms) and (marginal or density.is_reference)
    integrated = Marginal(design) if needs_matrices else None
    is_proper = bool(density.laws) and design.fixed.rank == (0 if prior is None else len(prior.places))
    is_proper &= not marginal  # that form draws beta given the data, so it has no prior predictive
    with pm.Model(coords={dim: labels for dim, labels in coords.items() if labels}) as model:
        log_reference = _log_reference(design, integrated) if density.is_reference else None
        scaled = priors.variances(Coordinates(design.parameters, density, start), log_reference, is_proper)
        if design.formula.family:
            _name_quantities(design, _add_events(design, prior, scaled, start, by_row, observes))
            return model
        _name_quantities(design, design.parameters.to_user(scaled))
        if marginal:
            _integrate(design, prior, integrated, scaled)
            return model
        effects = [term_effects(design, index, scaled, start) for index in range(len(design.terms))]
        beta, named = pt.zeros(0), pt.zeros(0)
        if design.fixed.rank:
            beta = priors.coefficients(design, prior, is_proper)
            named = _name_coefficients(design, beta)
        if by_row and design.rows is not None:
            observed.observe_rows(design, named, effects, scaled, observes)
        else:
            observed.observe_cells(design, beta, effects, scaled, observes)
    return model


def _add_events(
    design: Design, prior: CoefficientRows | None, variances: Any, start: Array, by_row: bool, observes: bool
) -> Any:
    """The effects, the coefficients and the likelihood of a binomial or Poisson response."""
    likelihood = IntegratedFamily(design, prior)
    # The working weights say which effects to centre, and the mode is where the coefficients start.
    mode = likelihood.mode(start)
    weighted = likelihood.working_design(mode.linearisation)
    effects = [term_effects(weighted, index, variances, start) for index in range(len(design.terms))]
    beta = pt.zeros(0)
    if prior is not None:
        shift = mode.point.solution.beta[:, 0]
        beta = priors.coefficients(
            design, replace(prior, values=-(prior.rows @ shift), centre=prior.centre + shift), True
        )
        _name_coefficients(design, beta)
    return families.observe_events(design, beta, effects, variances, by_row, observes)


def _log_reference(design: Design, integrated: Marginal | None) -> Callable[[Any], Any]:
    if integrated:
        return integrated.log_reference
    # This and `solved` load PyTensor's numba back end, for which other models should not wait.
    from bvc._bayes.pymc.reference import DenseReference

    return DenseReference(design).log_reference


def _integrate(
    design: Design, prior: CoefficientRows | None, integrated: Marginal | None, scaled: Any
) -> None:
    """The likelihood without the effects, and the coefficients given the variances."""
    normal = pm.Normal("z_beta", dims="coef") if design.fixed.rank else None
    if integrated:
        log_likelihood = integrated.log_likelihood(scaled)
        if normal is not None:
            beta, log_evidence = integrated.coefficients(scaled, normal, prior)
            log_likelihood += log_evidence
            _name_coefficients(design, beta)
    else:
        from bvc._bayes.pymc.solved import SolvedMarginal

        solved = SolvedMarginal(design, prior)
        log_likelihood = solved.log_likelihood(scaled)
        if normal is not None:
            _name_coefficients(design, solved.coefficients(scaled, normal))
    pm.Potential("likelihood", log_likelihood)


def _name_quantities(design: Design, parameters: Any) -> None:
    """Each is a linear form in the working parameters, or a quotient of such forms, as its `Target` says."""
    quantities = quantities_of(design)

    def forms(loadings: list[Any]) -> Any:
        return (np.array(loadings) * parameters).sum(axis=-1)

    for quantity, dim in quantity_dimensions(quantities).items():
        targets = [quantities.target(quantity, name) for name in quantities.components_with(quantity)]
        values, bottoms = forms([each.top for each in targets]), [each.bottom for each in targets]
        if quantity == "correlation":
            both = pt.sqrt(forms(bottoms))
            values /= both[:, 0] * both[:, 1]
        elif bottoms[0] is not None:
            values /= forms(bottoms)
        pm.Deterministic(quantity, values, dims=dim)


def _name_coefficients(design: Design, beta: Any) -> Any:
    values = design.fixed.offset + design.scale * dense(design.fixed.to_raw) @ (beta + design.ols)
    return pm.Deterministic("beta", values, dims="coef")
