"""An earlier study as the prior: the checks that it speaks of the same variances, and the map to its own."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bvc._bayes.priors.base import Prior
from bvc._bayes.priors.catalogue import Neutral
from bvc._bayes.priors.density import Density, Earlier
from bvc._bayes.priors.posed import posed
from bvc._bayes.priors.statements import Statement
from bvc._design.description import fingerprint
from bvc._design.formula.expression import Expression
from bvc._design.record import Design
from bvc._likelihood.choice import integrated_likelihood
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, DataWarning, PriorError, listing
from bvc._support.names import is_same_name

_WIDEST = 2_000
_TWICE = (
    "The earlier study has the same data as this one, so they count twice and the intervals are too narrow."
)


@dataclass(frozen=True, repr=False)
class FromStudy(Prior):
    """The default prior times an earlier study's restricted likelihood, to the power `weight`.

    The two studies share their variances and covariances, which are matched by name, and nothing else. So
    each has its own coefficients and its own effects, also where levels have the same labels.

    Parameters
    ----------
    model : Model
        The earlier study, with the same random terms, residual and family, and in the same units. Its fixed
        part may differ.
    weight : float, default 1
        From 0 to 1. At 1 this is the joint analysis of both studies, and at 0.5 the earlier one counts as
        one of half its size.
    """

    model: Any
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(getattr(self.model, "_design", None), Design) or not hasattr(self.model, "sample"):
            raise PriorError(
                f"FromStudy takes the earlier study as a bvc.Model, not a {type(self.model).__name__}. "
                "Declare it with bvc.Model(formula, data)."
            )
        if not (isinstance(self.weight, numbers.Real) and 0 <= self.weight <= 1):
            raise PriorError(f"FromStudy: weight must be a number from 0 to 1, not {self.weight!r}.")

    def __repr__(self) -> str:
        return f"FromStudy(rows={self.model._design.n}, weight={self.weight:g})"

    def _density(self, design: Design) -> Density:
        old: Design = self.model._design
        _refuse_another_kind(old, design)
        places, default = _matched_places(old, design), Neutral()._density(design)
        if not self.weight:
            return default
        try:
            old_default, moments = posed(old, Neutral(), {})
            likelihood = integrated_likelihood(old, old_default.coefficients)
            width = likelihood.system.analysis.width
        except BvcError as refusal:
            raise PriorError(f"The earlier study cannot serve as a prior. {refusal}") from None
        if width > _WIDEST:
            raise PriorError(
                f"The earlier study's likelihood needs a dense matrix of order {width:,} at every step; the "
                f"limit is {_WIDEST:,}. A study so large pins its SDs, so state each with LogNormal."
            )
        to_earlier = np.linalg.solve(old.to_formula, design.to_formula[places])
        to_earlier *= design.parameters.unit / old.parameters.unit
        if design.parameters.known_residual is not None:  # each study has its own known variances
            to_earlier[-1, -1] = (old.parameters.known_residual or 1.0) / design.parameters.known_residual
        earlier = Earlier(
            design=old,
            default=old_default,
            likelihood=likelihood.linearised(likelihood.rough)[0],
            to_earlier=to_earlier,
            weight=float(self.weight),
            rough=likelihood.rough,
            moments=self.weight * _least_by_matrix(design, moments[np.argsort(places)]),
        )
        passed_on = [type(each)(f"In the earlier study: {each}") for each in old.cautions]
        return replace(
            default,
            description=f"{self!r} times {default.description}",
            laws=(),
            earlier=earlier,
            cautions=(
                *default.cautions,
                *passed_on,
                *[DataWarning(_TWICE)] * (fingerprint(old) == fingerprint(design)),
            ),
            statements=self._statements(default),
        )

    def _statements(self, default: Density) -> tuple[Statement, ...]:
        counts = "in full" if self.weight == 1 else f"as one of {100 * self.weight:.3g}% of its size"
        statements = [
            replace(
                each,
                is_stated=True,
                law=None,
                meaning=f"{'is' if each.kind == 'variance' else 'are'} the same as in the earlier study",
            )
            for each in default.statements
        ]
        study = Statement(
            name="earlier study",
            kind="study",
            is_stated=True,
            places=np.empty(0, dtype=int),
            loadings=np.empty(0),
            subject="The earlier study",
            meaning=f"has {self.model._design.n:,} rows, and counts {counts}",
        )
        return (*statements, study)


def _refuse_another_kind(old: Design, new: Design) -> None:
    """The same names must mean the same things."""
    families = [
        f"{each.family.title} with the {each.family.link} link" if each.formula.family else "normal"
        for each in (old, new)
    ]
    if families[0] != families[1]:
        raise PriorError(
            f"The earlier study's response is {families[0]}, and this one's is {families[1]}, so their "
            "variances are on different scales. Declare both with one family and link."
        )
    if not new.formula.family and _transformations(old) != _transformations(new):
        raise PriorError(
            f"The earlier study's response is {old.formula.response.name}, and this one's is "
            f"{new.formula.response.name}, so their variances are on different scales. Write both alike."
        )
    for part in (
        *new.formula.traits,
        *(x for bar in new.formula.random for term in bar.slopes for x in term),
    ):
        shared = [node for node in part.expression.walk() if node in old.learned and node.head != "derived"]
        if not all(np.allclose(old.learned[node], new.learned[node], rtol=1e-9, atol=0) for node in shared):
            raise PriorError(
                f"{part.name} takes its centre or its scale from each study's own rows, so it is another "
                "column in the earlier study. Write the numbers out, as in I((x - 5) / 2)."
            )
    if old.has_restricted_terms != new.has_restricted_terms:
        raise PriorError("Only one of the two studies is restricted, so their variances differ in meaning.")
    related = [{frozenset(term.factors) for term in each.terms if term.related} for each in (old, new)]
    if len(old.components) == len(new.components) and len(related[0]) != len(related[1]):
        raise PriorError(
            "Only one of the two studies has a pedigree or a matrix for a term, so that term's variances "
            "differ in meaning. Give each study its own."
        )


def _transformations(design: Design) -> list[list[Expression]]:
    """What is done to each trait, whatever its column is called."""
    return [
        [Expression(node.head, (), node.value * (node.head != "column")) for node in trait.expression.walk()]
        for trait in design.formula.traits
    ]


def _matched_places(old: Design, new: Design) -> Array:
    """For each of the earlier study's parameters, the place of this study's that has its name."""
    places, old_names, new_names = {}, old.parameters.names, new.parameters.names
    for place in old.parameters.components:
        for other in new.parameters.components:
            if is_same_name(old_names[place], new_names[other]):
                places[place] = other
    new_pairs = {frozenset(pair): place for place, pair in enumerate(new.parameters.pairs.T.tolist())}
    for place in np.flatnonzero(~old.parameters.is_variance):
        if (pair := frozenset(map(places.get, old.parameters.pairs[:, place]))) in new_pairs:
            places[place] = new_pairs[pair]
    only_old = [old_names[k] for k in range(old.parameters.estimated) if k not in places]
    only_new = [new_names[k] for k in range(new.parameters.estimated) if k not in places.values()]
    if only_old or only_new:
        causes = [f"only the earlier study has {listing(only_old, 6)}"] * bool(only_old)
        causes += [f"only this one has {listing(only_new, 6)}"] * bool(only_new)
        raise PriorError(
            f"FromStudy needs the same components in both studies, but {', and '.join(causes)}. Declare "
            "both with the same random terms and residual, and with the same names."
        )
    if not new.components:
        raise PriorError("The model has no variance for the earlier study to inform. Leave the prior out.")
    return np.array([places.get(place, place) for place in range(len(old_names))])


def _least_by_matrix(design: Design, limits: Array) -> Array:
    """The two studies' working columns mix a matrix's effects differently."""
    return np.array([limits[design.parameters.matrix_at(place)].min() for place in range(len(limits))])
