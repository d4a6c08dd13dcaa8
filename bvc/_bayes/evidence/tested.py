"""What a Bayes factor is about: a random term, or some of its effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._design.formula.parts import term_name
from bvc._design.record import Design
from bvc._quantities.lookup import term_index
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import Array
from bvc._support.covariances import congruence
from bvc._support.errors import BvcError, MethodError, PriorError, listing
from bvc._support.names import is_same_name


@dataclass(frozen=True, eq=False)
class TestedEffects:
    """The variances that the simpler model lacks.

    Attributes
    ----------
    places : theirs among the parameters
    from_prior : takes the values that the prior is on, with the tested effects last in their matrix, to the
        working parameters
    coordinates : the same for values in which the simpler model has zeros. They differ if an intercept alone
        is tested, since that which goes is the formula's and not the centred one.
    sides : for each of those values, how many of its two effects are tested
    """

    design: Design
    places: Array
    from_prior: Array
    coordinates: Array
    sides: Array

    @property
    def components(self) -> list[str]:
        return [self.design.parameters.names[place] for place in self.places]

    @property
    def has_covariances(self) -> bool:
        return bool(self.sides[~self.design.parameters.is_variance].any())

    def factors(self, factor: float) -> Array:
        """What each value is multiplied by, if the tested variances are by `factor`."""
        return factor ** (self.sides / 2)

    def scaling(self, factor: float) -> Array:
        """The same as a map of the working parameters."""
        if np.isin(self.sides, (0, 2)).all():
            return np.diag(self.factors(factor))
        return self.from_prior * self.factors(factor) @ np.linalg.inv(self.from_prior)


def named_effects(design: Design, name: str) -> tuple[int, Array]:
    """A term and which of its effects. A grouping names its whole term, and "Intercept|g" that one effect."""
    if not isinstance(name, str):
        raise BvcError(f"Name one random term as text, such as 'lab', not {name!r}.")
    label, _, grouping = (part.strip() for part in name.rpartition("|"))
    is_intercept = label in ("1", "Intercept")
    try:
        index = term_index(design, grouping if is_intercept else name)
    except BvcError:
        _refuse_other_names(design, name)
        raise
    term, spelled = design.terms[index], quantities_of(design).spelled(name)
    if is_intercept:
        chosen = np.resize(term.within.sources == 0, len(term.within))
    else:
        chosen = np.array([is_same_name(term.name, spelled) or each == spelled for each in term.within.names])
    if not chosen.any():
        raise BvcError(f"The term of {term.name} has no intercept. It has {listing(term.within.names)}.")
    return index, chosen


def _refuse_other_names(design: Design, name: str) -> None:
    fixed_terms = {term_name(column.term) for column in design.fixed.columns if column.term}
    if any(is_same_name(name, each) for each in (*fixed_terms, *design.fixed.names)):
        raise PriorError(
            f"{name} is in the fixed part, and bayes_factor is for random terms. Under a coefficient's flat "
            "prior, which is improper, the factor would be arbitrary. See its interval in "
            f"sample().fixed_effects(), or use test({name!r})."
        )
    if name == "residual" or name in design.parameters.of_residual:
        raise MethodError("The residual is in both models, so it has no Bayes factor. Name a random term.")
    if name in design.parameters.term_names:
        raise MethodError(
            f"{name} is a correlation, and bayes_factor is for a term or one of its effects. Use "
            f"test({name!r}), or see the correlation's posterior."
        )


def tested_of(design: Design, density: Density, index: int, chosen: Array) -> TestedEffects:
    """For these effects of a term."""
    parameters, within, places = design.parameters, design.terms[index].within, design.variances_of(index)
    from_prior, coordinates = np.eye(len(parameters)), np.eye(len(parameters))
    is_tested = np.zeros(len(parameters), dtype=int)
    is_tested[places] = chosen
    if within.is_correlated:
        assert density.basis is not None
        order = np.argsort(chosen, kind="stable")
        is_tested[places], reordering = chosen[order], congruence(np.eye(len(order))[:, order])
        block = slice(parameters.of_term(index), parameters.of_term(index + 1))
        from_prior[block, block] = coordinates[block, block] = np.linalg.solve(
            density.basis[block, block], reordering
        )
        if chosen[0] and not chosen.all():
            coordinates[block, block] = np.linalg.solve(congruence(within.to_formula), reordering)
    return TestedEffects(
        design, places[chosen], from_prior, coordinates, is_tested[parameters.pairs].sum(axis=0)
    )
