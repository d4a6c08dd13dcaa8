"""The priors on variances, and their choice by component. `bvc.priors` offers them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

from scipy import special

from bvc._bayes.priors.base import (
    LKJ,
    Part,
    Prior,
    Values,
    by_place,
    owner_of,
    pick,
    spell,
    statement_of,
)
from bvc._bayes.priors.density import Density, Summand
from bvc._bayes.priors.on_sds import HalfT
from bvc._bayes.priors.space import PriorSpace
from bvc._bayes.priors.statements import Law, figure
from bvc._design.record import Design
from bvc._quantities.totals import quantities_of
from bvc._support.errors import PriorError, unknown
from bvc._support.names import is_same_name

_ANY_MAGNITUDE = "may be of any size, and no order of magnitude is preferred"


def _free_residual(space: PriorSpace, place: int) -> list[Summand]:
    """1 / s_e. Where the likelihood stays finite at zero that would be improper, so it levels off there."""
    variance = space.only(place)
    if place in space.thin_groups:
        # Among many groups, a shared coefficient needs a power near 1, and a precise group's SD one near 0.
        power = max(0.5, 0.75 * (1 - 1 / len(space.thin_groups)))
        # A factor in the total for each of many groups would crush the terms, so a constant sets the scale.
        knee = space.pooled_residual * power / (1 - power)
        return [Summand(variance, power - 1), Summand(variance, -power, offset=knee)]
    if space.has_spare_rows(place):
        return [Summand(variance, -1.0)]
    return [Summand(variance, -0.5), Summand(space.total(place), -0.5)]


def _refuse_without_residual(prior: Prior, design: Design) -> None:
    if design.formula.family:
        raise PriorError(
            f"{prior!r} rests on a residual variance, so it has no meaning for a {design.family.title} "
            "response. Use the default, or another proper prior such as HalfNormal()."
        )


@dataclass(frozen=True, repr=False)
class _ScaleFree(Prior):
    """1 / s_e times a factor for each variance of a term that depends only on the layout."""

    _is_complete = True
    _meaning: ClassVar[str]

    def _on(self, space: PriorSpace, place: int) -> Part:
        _refuse_without_residual(self, space.design)
        if space.is_residual(place):
            return Part(_free_residual(space, place), repr(self), meaning=_ANY_MAGNITUDE, is_default=True)
        return Part(self._term(space, place), repr(self), self._law(space, place), meaning=self._meaning)

    def _term(self, space: PriorSpace, place: int) -> list[Summand]:
        raise NotImplementedError

    def _law(self, space: PriorSpace, place: int) -> Law | None:
        return None


@dataclass(frozen=True, repr=False)
class Neutral(_ScaleFree):
    """The default: 1/s_e times (s_k E_k)^(-1/2) for each term, E_k being its expected mean square.

    It is flat in the standard deviation near zero, has the tail of Box and Tiao's prior, has no tuning
    constant, and follows the units of the response. Each correlation matrix is uniform, and an intercept
    with correlated slopes is taken at their means, so no covariate's origin or unit matters.

    A binomial or Poisson response has no residual variance and needs a proper prior. There this default is
    ``HalfT()``: 3 degrees of freedom, and a scale of 2.5 on the link's scale.
    """

    _meaning = "may be of any size: small values are equally likely, and so are large orders of magnitude"

    def _on(self, space: PriorSpace, place: int) -> Part:
        part = HalfT()._on(space, place) if space.design.formula.family else super()._on(space, place)
        return part._replace(is_default=True)

    def _term(self, space: PriorSpace, place: int) -> list[Summand]:
        return [Summand(space.only(place), -0.5), Summand(space.mean_squares[place], -0.5)]


@dataclass(frozen=True, repr=False)
class BoxTiao(_ScaleFree):
    """Box and Tiao's prior: 1/s_e times 1/E_k for each term.

    It equals `Reference` on balanced data. Its intervals cover a small component too seldom.
    """

    _meaning = (
        "may be of any size, but is unlikely to be near zero; large orders of magnitude are equally likely"
    )

    def _term(self, space: PriorSpace, place: int) -> list[Summand]:
        return [Summand(space.mean_squares[place], -1.0)]


@dataclass(frozen=True, repr=False)
class UniformShrinkage(_ScaleFree):
    """Uniform on each term's shrinkage factor c_k / (c_k + s_k), where c_k = s_e d_k / N."""

    _meaning = (
        "is as likely to be below the standard error of one level's mean as above it, and seldom far above"
    )

    def _on(self, space: PriorSpace, place: int) -> Part:
        return super()._on(space, place)._replace(is_proper_as_ratio=not space.is_residual(place))

    def _term(self, space: PriorSpace, place: int) -> list[Summand]:
        sampling = space.noise(place) / space.replicates[place]
        return [Summand(sampling, 1.0), Summand(sampling + space.only(place), -2.0)]

    def _law(self, space: PriorSpace, place: int) -> Law | None:
        parameters = space.design.parameters
        if parameters.known_residual is not None:
            known = space.from_working(parameters.known_residual * space.only(parameters.residual))
            return Law("betaprime", (1.0, 1.0), float(space.noise(place) @ known / space.replicates[place]))
        law = Law("betaprime", (1.0, 1.0), 1 / space.replicates[place], relative=True)
        return law if space.design.has_mean_squares else None


@dataclass(frozen=True, repr=False)
class Reference(Prior):
    """The reference prior: Jeffreys' rule on the restricted likelihood.

    It needs traces at every point. The exact sampler takes it at any size; the others refuse more
    than 500 effects in all, where `BoxTiao` is close to it.
    """

    def _density(self, design: Design) -> Density:
        _refuse_without_residual(self, design)
        return replace(BoxTiao()._density(design), description=repr(self), is_reference=True)


@dataclass(frozen=True, repr=False)
class DirichletShares(Prior):
    """A Dirichlet distribution on the shares, the residual's included, times 1/total.

    Parameters
    ----------
    alpha : float or mapping of component to float, default 1
        The concentrations. 1 is uniform on the shares.
    """

    alpha: Values = 1.0
    _positive = ("alpha",)

    def _density(self, design: Design) -> Density:
        space, quantities = PriorSpace(design), quantities_of(design)
        has_slopes = any(term.within.labels != ("Intercept",) for term in design.terms)
        if (
            has_slopes
            or design.parameters.of_residual != ("residual",)
            or design.parameters.is_residual_known
        ):
            raise PriorError(
                "DirichletShares needs one variance for each share, the residual's included, so it has no "
                f"meaning in a model with {design.formula.structures[0]}. Use Neutral() or HalfT()."
            )
        alphas = [pick(design, place, self.alpha, 1.0) for place in range(len(design.components))]
        summands = [Summand(space.only(place), alpha - 1.0) for place, alpha in enumerate(alphas)]
        total = quantities.target("variance", "total").top / quantities.to_formula.diagonal()
        summands.append(Summand(total, -float(sum(alphas))))
        used = dict(zip(design.components, alphas, strict=True)) if len(set(alphas)) > 1 else alphas[0]
        statements = [
            statement_of(space, place, Part([], "", meaning=_as_a_share(alpha, sum(alphas))))
            for place, alpha in enumerate(alphas)
        ]
        text = spell("DirichletShares", {"alpha": used})
        return Density(tuple(summands), text, basis=space.basis, statements=tuple(statements))


def _as_a_share(alpha: float, total: float) -> str:
    lower, upper = special.betaincinv(alpha, total - alpha, [0.025, 0.975]) if total > alpha else (1, 1)
    share = f"a share of the variance between {lower:.1%} and {upper:.1%}"
    return f"may be of any size, and has {share} with probability 95%"


def _inverse_gamma(space: PriorSpace, place: int, shape: float, scale: float, text: str) -> Part:
    variance, scale = space.only(place), scale / space.design.parameters.unit
    summands = [Summand(variance, -shape - 1.0), *[Summand(variance, -scale, -1.0)] * bool(scale)]
    if shape > 0 and scale > 0:
        return Part(summands, text, Law("invgamma", (shape,), scale))
    floor = f" above about {figure(space.design.scale * scale**0.5)}" * bool(scale)
    weight = (
        "all values are equally likely"
        if shape == -0.5
        else f"a value's weight is its power {-2 * shape - 1:g}"
    )
    return Part(summands, text, meaning=f"may be of any size{floor}, and {weight}")


@dataclass(frozen=True, repr=False)
class Hill(Prior):
    """Hill's (1965) prior: 1/s_e times s_k^(-df/2 - 1) exp(-c / (2 s_k)) for each term.

    Parameters
    ----------
    df : float or mapping of component to float, default 1
        Prior degrees of freedom. With c = 0, -1 is flat in the SD and -2 is flat in the variance.
    c : float or mapping of component to float, optional
        Prior sum of squares, in the response's squared units. The default is df times an equal part
        of the variance after the fixed effects, or 0 if df is not positive.

    Notes
    -----
    The residual gets a factor of the same form only where a mapping names "residual". On q correlated
    effects it is the inverse Wishart distribution with these margins, which has df + q - 1 degrees of freedom
    and the scale diag(c).
    """

    df: Values = 1.0
    c: Values | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        squares = self.c.values() if isinstance(self.c, Mapping) else [self.c or 0.0]
        if any(value < 0 for value in squares):
            raise PriorError(f"Hill: c is a sum of squares and cannot be negative, but is {self.c!r}.")

    def _on(self, space: PriorSpace, place: int, named: bool = False) -> Part:
        mappings = [values for values in (self.df, self.c) if isinstance(values, Mapping)]
        named = named or any(place in by_place(space.design, values) for values in mappings)
        if space.is_residual(place) and not named:
            summands = _free_residual(space, place)
            text = "1/variance" if len(summands) == 1 else "Neutral()"
            return Part(summands, text, meaning=_ANY_MAGNITUDE, is_default=True)
        df = pick(space.design, place, self.df, 1.0)
        c = pick(space.design, place, self.c, max(df, 0.0) * space.usual_variance(place))
        part = _inverse_gamma(space, place, df / 2, c / 2, spell("Hill", {"df": df, "c": c}))
        return part._replace(hill=(df, c / space.design.parameters.unit))

    def _states_a_number(self, design: Design, place: int) -> bool:
        return bool(pick(design, place, self.c, None))


@dataclass(frozen=True, repr=False)
class InverseGamma(Prior):
    """An inverse gamma distribution on every variance, the residual's included.

    Parameters
    ----------
    a : float, default 1
        The shape.
    b : float, optional
        The scale, in the response's squared units. The default is `a` times an equal part of the
        variance after the fixed effects, as in `Hill`.
    """

    a: float = 1.0
    b: float | None = None
    _positive = ("a", "b")

    def _on(self, space: PriorSpace, place: int) -> Part:
        b = self.b or self.a * space.usual_variance(place)
        return _inverse_gamma(space, place, self.a, b, spell("InverseGamma", {"a": self.a, "b": b}))

    def _states_a_number(self, design: Design, place: int) -> bool:
        return self.b is not None


@dataclass(frozen=True, repr=False)
class ByComponent(Prior):
    """Different priors on different components.

    Parameters
    ----------
    priors : mapping of component to Prior
        Any prior but `Reference`, `DirichletShares` and `FromStudy`, which do not split by component.
        "residual" names all the residual's variances, and a grouping that has no intercept, or several
        traits, its own.
    default : Prior, default Neutral()
        For the components that are not named.
    correlations : LKJ or mapping of grouping to LKJ, optional
        For the correlations of every term and of the residual, or of some. The default is ``LKJ(1)``.

    Examples
    --------
    >>> from bvc.priors import SdBelow
    >>> ByComponent({"batch": SdBelow(5, probability=0.95)})
    ByComponent({'batch': SdBelow(limit=5, probability=0.95)}, default=Neutral())
    """

    priors: Mapping[str, Prior]
    default: Prior = Neutral()
    correlations: LKJ | Mapping[str, LKJ] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.priors, Mapping):
            raise PriorError("ByComponent takes a mapping such as {'batch': HalfNormal(5)}.")
        object.__setattr__(self, "priors", dict(self.priors))
        if isinstance(self.correlations, Mapping):
            object.__setattr__(self, "correlations", dict(self.correlations))
        given = self.correlations.values() if isinstance(self.correlations, Mapping) else [self.correlations]
        if self.correlations is not None and not all(isinstance(each, LKJ) for each in given):
            raise PriorError(f"correlations takes LKJ(eta), or a mapping to it, not {self.correlations!r}.")
        for prior in (*self.priors.values(), self.default):
            if isinstance(prior, LKJ):
                raise PriorError(f"{prior!r} is a prior on correlations. Give it as correlations={prior!r}.")
            if not isinstance(prior, Prior) or isinstance(prior, ByComponent) or type(prior)._on is Prior._on:
                raise PriorError(
                    f"{prior!r} is not a prior on a single component. Use Neutral, BoxTiao, "
                    "UniformShrinkage, Hill, InverseGamma, HalfT, HalfNormal, Exponential, LogNormal, "
                    "Uniform or SdBelow."
                )

    def __repr__(self) -> str:
        correlations = "" if self.correlations is None else f", correlations={self.correlations!r}"
        return f"ByComponent({self.priors!r}, default={self.default!r}{correlations})"

    def _on(self, space: PriorSpace, place: int) -> Part:
        named = by_place(space.design, self.priors).get(place)
        if isinstance(named, Hill):
            return named._on(space, place, named=True)
        return (named or self.default)._on(space, place)

    def _states_a_number(self, design: Design, place: int) -> bool:
        return bool(by_place(design, self.priors).get(place, self.default)._states_a_number(design, place))

    def _correlations(self, design: Design) -> dict[int, LKJ]:
        owners = {first: owner_of(design, first) for first, _ in design.parameters.correlated}
        if self.correlations is None:
            return {}
        if not owners:
            raise PriorError(
                "LKJ is a prior on correlations, and this model has none. A term such as (x|group) has one."
            )
        if isinstance(self.correlations, LKJ):
            return dict.fromkeys(owners, self.correlations)
        by_first: dict[int, LKJ] = {}
        for name, prior in self.correlations.items():
            if not (firsts := [first for first, owner in owners.items() if is_same_name(owner, name)]):
                raise PriorError(
                    f"In the prior: {unknown('grouping with correlations', name, owners.values())}"
                )
            by_first |= dict.fromkeys(firsts, prior)
        return by_first
