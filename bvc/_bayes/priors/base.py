"""What all priors share: the checks on their numbers, and the assembly of a density from their parts."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from bvc._bayes.priors.density import Density, MatrixPrior, Summand
from bvc._bayes.priors.space import PriorSpace
from bvc._bayes.priors.statements import Law, Statement
from bvc._design.record import Design
from bvc._quantities.lookup import component_index
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, DataWarning, PriorError, listing
from bvc._support.names import is_same_name

Values = float | Mapping[str, float]


class Part(NamedTuple):
    """One variance's factor of the density.

    Attributes
    ----------
    text : its spelling, with all values
    law : its law, if it is proper
    hill : the df and the scaled c, if it is Hill's
    meaning : what it says of the SD, unless its law tells that
    is_default : whether the user left this variance to the default
    is_proper_as_ratio : as in `Statement`
    """

    summands: list[Summand]
    text: str
    law: Law | None = None
    hill: tuple[float, float] | None = None
    meaning: str = ""
    is_default: bool = False
    is_proper_as_ratio: bool = False


@dataclass(frozen=True, repr=False)
class Numbers:
    """A prior's numbers, checked and spelled."""

    _positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            given = getattr(self, field.name)
            if isinstance(given, Mapping) and "Values" in str(field.type):
                object.__setattr__(self, field.name, dict(given))
                values = list(given.values())
            else:
                values = [] if given is None and field.default is None else [given]
            for value in values:
                valid = isinstance(value, numbers.Real) and math.isfinite(value)
                if not valid or (field.name in self._positive and value <= 0):
                    kind = "positive" if field.name in self._positive else "finite"
                    raise PriorError(
                        f"{type(self).__name__}: {field.name} must be a {kind} number, not {value!r}."
                    )

    def __repr__(self) -> str:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return spell(type(self).__name__, {name: value for name, value in given.items() if value is not None})


@dataclass(frozen=True, repr=False)
class LKJ(Numbers):
    """The prior |R|^(eta - 1) on a correlation matrix R, for ``ByComponent(correlations=...)``.

    Parameters
    ----------
    eta : float, default 1
        1 is uniform over all correlation matrices. A larger value draws the correlations towards zero.

    Examples
    --------
    >>> ByComponent({"subject": HalfNormal(50)}, correlations=LKJ(2))
    ByComponent({'subject': HalfNormal(scale=50)}, default=Neutral(), correlations=LKJ(eta=2))
    """

    eta: float = 1.0
    _positive = ("eta",)


@dataclass(frozen=True, repr=False)
class Prior(Numbers):
    """The base class of the priors on variances. It is for type checks, not for subclassing."""

    # Whether its name alone says what it does to correlations and to an intercept beside slopes.
    _is_complete: ClassVar[bool] = False

    def _on(self, space: PriorSpace, place: int) -> Part:
        """The part that belongs to one variance."""
        raise NotImplementedError

    def _states_a_number(self, design: Design, place: int) -> bool:
        """Whether the user gave this variance a number in the response's units."""
        return False

    def _correlations(self, design: Design) -> dict[int, LKJ]:
        """The priors that were given for correlations, by the first place of their matrix."""
        return {}

    def _density(self, design: Design) -> Density:
        places = design.parameters.components.tolist()
        space = PriorSpace(
            design, frozenset(place for place in places if self._states_a_number(design, place))
        )
        parts = {place: self._on(space, place) for place in places}
        by_text: dict[str, list[str]] = {}
        for name, part in zip(design.components, parts.values(), strict=True):
            by_text.setdefault(part.text, []).append(name)
        texts = [
            f"{text} on {', '.join(names)}" if len(by_text) > 1 else text for text, names in by_text.items()
        ]

        stated, matrices = self._correlations(design), []
        is_complete = self._is_complete and not design.formula.family
        statements = [statement_of(space, place, part) for place, part in parts.items()]
        for entries in design.parameters.matrices:
            lkj = stated.get(entries[0, 0])
            matrix, text = _matrix_prior(space, entries, [parts[place] for place in entries.diagonal()], lkj)
            statements.append(_on_correlations(design, matrix, lkj is not None))
            matrices.append(matrix)
            texts += [] if is_complete else [text]
        if not is_complete and space.centred_terms:
            texts.append(f"with the intercept of {listing(space.centred_terms)} at the means of its slopes")
        laws = tuple(part.law for part in parts.values() if part.law)
        return Density(
            summands=tuple(summand for part in parts.values() for summand in part.summands),
            description="; ".join(texts),
            laws=laws if len(laws) == len(parts) else (),
            basis=space.basis,
            matrices=tuple(matrices),
            cautions=tuple(map(_distant_intercept, space.distant_intercepts)),
            statements=tuple(statements),
        )


def statement_of(space: PriorSpace, place: int, part: Part) -> Statement:
    """One variance's part, in the user's terms."""
    design = space.design
    name, loadings = (
        design.parameters.names[place],
        space.from_working(np.eye(len(design.parameters)))[:, place],
    )
    subject = "The residual SD" if name == "residual" else f"The SD of {name}"
    to_formula = design.to_formula[place]
    if not np.allclose(loadings, to_formula, rtol=1e-6, atol=1e-9 * np.abs(to_formula).max()):
        subject += ", at the means of its slopes' columns,"
    law = part.law.times(design.parameters.unit) if part.law and not part.law.relative else None
    return Statement(
        name=name,
        kind="variance",
        is_stated=not part.is_default,
        places=np.flatnonzero(loadings),
        loadings=loadings[loadings != 0],
        subject=subject,
        scale=scale_in_words(design),
        law=law,
        meaning=part.meaning,
        is_proper_as_ratio=part.is_proper_as_ratio,
        is_from_data=bool(law) and place not in space.stated and not design.formula.family,
    )


def scale_in_words(design: Design) -> str:
    """What follows a number that is not in the response's units."""
    return f" on the {design.family.link} scale" if design.formula.family else ""


def _on_correlations(design: Design, matrix: MatrixPrior, is_stated: bool) -> Statement:
    owner, order = owner_of(design, matrix.places[0, 0]), len(matrix.places)
    if matrix.scale_root is not None:
        meaning = (
            "follow from an inverse Wishart distribution, which draws them to zero where the SDs are small"
        )
    elif matrix.shape == 1:
        meaning = "are equally likely to take any values that are possible together"
    else:
        shape = matrix.shape - 1 + order / 2  # each correlation is a symmetric beta variable
        limit = 2 * special.betaincinv(shape, shape, 0.975) - 1
        meaning = f"are each between {-limit:.3g} and {limit:.3g} with probability 95%"
    return Statement(
        name=f"correlations of {owner}",
        kind="correlations",
        is_stated=is_stated or matrix.scale_root is not None,
        places=np.empty(0, dtype=int),
        loadings=np.empty(0),
        subject=f"The correlations of {owner}",
        meaning=meaning,
    )


def _distant_intercept(grouping: str) -> DataWarning:
    return DataWarning(
        f"A prior with a stated scale is on the variances of {grouping} as the formula has them, and so on "
        "the intercept where the slopes' columns are 0. That is far outside the data, so the prior may "
        "decide the result. Centre those columns, as in I(year - 2020), or leave the scale out."
    )


def _matrix_prior(
    space: PriorSpace, places: Array, parts: list[Part], stated: LKJ | None
) -> tuple[MatrixPrior, str]:
    """Hill's prior on all of a matrix's variances is the inverse Wishart with those margins; else LKJ."""
    order, owner = len(places), owner_of(space.design, places[0, 0])
    hills = [part.hill for part in parts if part.hill]
    if stated is None and len(hills) == order and len({df for df, _ in hills}) == 1:
        df, squares = hills[0][0] + order - 1, np.array([c for _, c in hills])
        if hills[0][0] <= 0 or squares.min() <= 0:
            raise PriorError(
                f"On the correlated effects of {owner}, Hill is the inverse Wishart distribution. That needs "
                "a positive df and c. Give those, or add correlations=LKJ() in ByComponent, or write ||."
            )
        margins = tuple(each._replace(weight=-each.weight) for part in parts for each in part.summands)
        root = np.linalg.inv(space.matrix_basis(places)) * np.sqrt(squares)
        text = f"the inverse Wishart with those margins on {owner}"
        return MatrixPrior(places, margins, -(df + order + 1) / 2, root, df), text
    lkj = stated or LKJ()
    # |R| = |G| / the product of the variances; and R to G has a Jacobian in them.
    summands = tuple(Summand(space.only(place), 1 - lkj.eta - (order - 1) / 2) for place in places.diagonal())
    return MatrixPrior(
        places, summands, lkj.eta - 1, None, lkj.eta
    ), f"{lkj!r} on the correlations of {owner}"


def spell(name: str, values: dict[str, Any]) -> str:
    texts = [
        f"{key}={value:.6g}" if isinstance(value, numbers.Real) else f"{key}={value!r}"
        for key, value in values.items()
    ]
    return f"{name}({', '.join(texts)})"


def owner_of(design: Design, place: int) -> str:
    """The grouping that has this parameter, or "residual"."""
    ends = np.cumsum([len(names) for names in design.parameters.of_terms])
    return [*(term.name for term in design.terms), "residual"][np.searchsorted(ends, place, side="right")]


def by_place(design: Design, values: Mapping[str, Any]) -> dict[int, Any]:
    """Values by the place of their variance. A grouping that is no component names all of its own."""
    of_groupings: dict[int, Any] = {}
    of_components: dict[int, Any] = {}
    for name, value in values.items():
        try:
            of_components[component_index(design, name)] = value
        except BvcError as error:
            places = [k for k in design.parameters.components if is_same_name(owner_of(design, k), name)]
            if not places:
                raise PriorError(f"In the prior: {error}") from None
            of_groupings |= dict.fromkeys(places, value)
    return of_groupings | of_components


def pick(design: Design, place: int, values: Values | None, default: Any) -> Any:
    """One variance's value of a parameter that is a number, a mapping by name, or left out."""
    if isinstance(values, Mapping):
        return by_place(design, values).get(place, default)
    return default if values is None else values
