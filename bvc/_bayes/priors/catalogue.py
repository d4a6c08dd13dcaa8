"""The priors on variances. `bvc.priors` offers them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from scipy import special

from bvc._bayes.priors.density import Density, Law, Summand, mean_square_loadings
from bvc._support.errors import BvcError, PriorError, check_level

if TYPE_CHECKING:
    from bvc._design.record import Design

_Values = float | Mapping[str, float]


class _Part(NamedTuple):
    """One component's factor of the density, its spelling with all values, and its law if it is proper."""

    summands: list[Summand]
    text: str
    law: Law | None = None


@dataclass(frozen=True, repr=False)
class Prior:
    """The base class of the priors in this module. It is for type checks, not for subclassing."""

    _positive: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            given = getattr(self, field.name)
            if isinstance(given, Mapping) and "_Values" in str(field.type):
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
        return _spell(
            type(self).__name__, {name: value for name, value in given.items() if value is not None}
        )

    def _on(self, design: Design, index: int) -> _Part:
        """The part that belongs to one component."""
        raise NotImplementedError

    def _density(self, design: Design) -> Density:
        parts = [self._on(design, index) for index in range(len(design.components))]
        groups: dict[str, list[str]] = {}
        for name, (_, text, _) in zip(design.components, parts, strict=True):
            groups.setdefault(text, []).append(name)
        if len(groups) == 1:
            description = parts[0].text
        else:
            description = "; ".join(f"{text} on {', '.join(names)}" for text, names in groups.items())
        summands = tuple(summand for part in parts for summand in part.summands)
        laws = tuple(part.law for part in parts if part.law)
        return Density(summands, description, laws=laws if len(laws) == len(parts) else ())


def _spell(name: str, values: dict[str, Any]) -> str:
    texts = [
        f"{key}={value:.6g}" if isinstance(value, numbers.Real) else f"{key}={value!r}"
        for key, value in values.items()
    ]
    return f"{name}({', '.join(texts)})"


def _only(design: Design, index: int) -> Any:
    return design.parameters.only(index)


def _by_index(design: Design, values: Mapping[str, Any]) -> dict[int, Any]:
    try:
        return {design.component_index(name): value for name, value in values.items()}
    except BvcError as error:
        raise PriorError(f"In the prior: {error}") from None


def _pick(design: Design, index: int, values: _Values | None, default: Any) -> Any:
    """One component's value of a parameter that is a number, a mapping by name, or left out."""
    if isinstance(values, Mapping):
        return _by_index(design, values).get(index, default)
    return default if values is None else values


@dataclass(frozen=True, repr=False)
class _ScaleFree(Prior):
    """1 / s_e times a factor for each term that depends only on the layout."""

    def _on(self, design: Design, index: int) -> _Part:
        if index == design.parameters.residual:
            return _Part([Summand(_only(design, index), -1.0)], repr(self))
        return _Part(self._term(design, index), repr(self), self._law(design, index))

    def _term(self, design: Design, index: int) -> list[Summand]:
        raise NotImplementedError

    def _law(self, design: Design, index: int) -> Law | None:
        return None


@dataclass(frozen=True, repr=False)
class Neutral(_ScaleFree):
    """The default: 1/s_e times (s_k E_k)^(-1/2) for each term, E_k being its expected mean square.

    It is flat in the standard deviation near zero, has the tail of Box and Tiao's prior, has no tuning
    constant, and follows the units of the response.
    """

    def _term(self, design: Design, index: int) -> list[Summand]:
        return [Summand(_only(design, index), -0.5), Summand(mean_square_loadings(design)[index], -0.5)]


@dataclass(frozen=True, repr=False)
class BoxTiao(_ScaleFree):
    """Box and Tiao's prior: 1/s_e times 1/E_k for each term.

    It equals `Reference` on balanced data. Its intervals cover a small component too seldom.
    """

    def _term(self, design: Design, index: int) -> list[Summand]:
        return [Summand(mean_square_loadings(design)[index], -1.0)]


@dataclass(frozen=True, repr=False)
class UniformShrinkage(_ScaleFree):
    """Uniform on each term's shrinkage factor c_k / (c_k + s_k), where c_k = s_e d_k / N."""

    def _term(self, design: Design, index: int) -> list[Summand]:
        sampling = _only(design, design.parameters.residual) * design.terms[index].size / design.n
        return [Summand(sampling, 1.0), Summand(sampling + _only(design, index), -2.0)]

    def _law(self, design: Design, index: int) -> Law | None:
        return Law("betaprime", (1.0, 1.0), design.terms[index].size / design.n, relative=True)


@dataclass(frozen=True, repr=False)
class Reference(Prior):
    """The reference prior: Jeffreys' rule on the restricted likelihood.

    It needs traces at every point. The exact sampler takes it at any size; the others refuse more
    than 500 levels in all, where `BoxTiao` is close to it.
    """

    def _density(self, design: Design) -> Density:
        return Density(BoxTiao()._density(design).summands, repr(self), is_reference=True)


@dataclass(frozen=True, repr=False)
class DirichletShares(Prior):
    """A Dirichlet distribution on the shares, the residual's included, times 1/total.

    Parameters
    ----------
    alpha : float or mapping of component to float, default 1
        The concentrations. 1 is uniform on the shares.
    """

    alpha: _Values = 1.0
    _positive = ("alpha",)

    def _density(self, design: Design) -> Density:
        alphas = [_pick(design, index, self.alpha, 1.0) for index in range(len(design.components))]
        summands = [Summand(_only(design, index), alpha - 1.0) for index, alpha in enumerate(alphas)]
        summands.append(Summand(design.quantities.weights, -float(sum(alphas))))
        used = dict(zip(design.components, alphas, strict=True)) if len(set(alphas)) > 1 else alphas[0]
        return Density(tuple(summands), _spell("DirichletShares", {"alpha": used}))


def _inverse_gamma(design: Design, index: int, shape: float, scale: float, text: str) -> _Part:
    own, scale = _only(design, index), scale / design.parameters.unit
    summands = [Summand(own, -shape - 1.0), *[Summand(own, -scale, -1.0)] * bool(scale)]
    return _Part(summands, text, Law("invgamma", (shape,), scale) if shape > 0 and scale > 0 else None)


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
    The residual gets a factor of the same form only where a mapping names "residual".
    """

    df: _Values = 1.0
    c: _Values | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        squares = self.c.values() if isinstance(self.c, Mapping) else [self.c or 0.0]
        if any(value < 0 for value in squares):
            raise PriorError(f"Hill: c is a sum of squares and cannot be negative, but is {self.c!r}.")

    def _on(self, design: Design, index: int, named: bool = False) -> _Part:
        mappings = [values for values in (self.df, self.c) if isinstance(values, Mapping)]
        named = named or any(index in _by_index(design, values) for values in mappings)
        if index == design.parameters.residual and not named:
            return _Part([Summand(_only(design, index), -1.0)], "1/variance")
        df = _pick(design, index, self.df, 1.0)
        c = _pick(design, index, self.c, max(df, 0.0) * design.scale**2 / len(design.components))
        return _inverse_gamma(design, index, df / 2, c / 2, _spell("Hill", {"df": df, "c": c}))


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

    def _on(self, design: Design, index: int) -> _Part:
        b = self.b or self.a * design.scale**2 / len(design.components)
        return _inverse_gamma(design, index, self.a, b, _spell("InverseGamma", {"a": self.a, "b": b}))


@dataclass(frozen=True, repr=False)
class HalfT(Prior):
    """A half-t distribution on every standard deviation.

    Parameters
    ----------
    df : float, default 3
        Degrees of freedom; 1 is the half-Cauchy.
    scale : float, optional
        In the response's units.
    """

    df: float = 3.0
    scale: float | None = None
    _positive = ("df", "scale")

    def _on(self, design: Design, index: int) -> _Part:
        own, scale = _only(design, index), self.scale or design.scale
        tail = Summand(own, -(self.df + 1) / 2, offset=self.df * (scale / design.scale) ** 2)
        law = Law("t", (self.df,), scale / design.scale, power=2)
        return _Part([Summand(own, -0.5), tail], _spell("HalfT", {"df": self.df, "scale": scale}), law)


@dataclass(frozen=True, repr=False)
class HalfNormal(Prior):
    """A half-normal distribution on every standard deviation.

    Parameters
    ----------
    scale : float, optional
        In the response's units.
    """

    scale: float | None = None
    _positive = ("scale",)

    def _on(self, design: Design, index: int) -> _Part:
        own, scale = _only(design, index), self.scale or design.scale
        tail = Summand(own, -0.5 * (design.scale / scale) ** 2, 1.0)
        law = Law("norm", (), scale / design.scale, power=2)
        return _Part([Summand(own, -0.5), tail], _spell("HalfNormal", {"scale": scale}), law)


@dataclass(frozen=True, repr=False)
class Exponential(Prior):
    """An exponential distribution on every standard deviation.

    Parameters
    ----------
    scale : float, optional
        The mean, in the response's units.
    """

    scale: float | None = None
    _positive = ("scale",)

    def _on(self, design: Design, index: int) -> _Part:
        own, scale = _only(design, index), self.scale or design.scale
        summands = [Summand(own, -0.5), Summand(own, -design.scale / scale, 0.5)]
        law = Law("expon", (), scale / design.scale, power=2)
        return _Part(summands, _spell("Exponential", {"scale": scale}), law)


@dataclass(frozen=True, repr=False)
class SdBelow(Prior):
    """A prior in the user's terms: the standard deviation is below `limit` with this probability.

    It is the half-normal distribution with that quantile. Use it in `ByComponent` to state it of one term.

    Parameters
    ----------
    limit : float
        In the response's units.
    probability : float, default 0.95
    """

    limit: float
    probability: float = 0.95
    _positive = ("limit",)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level(self.probability, "SdBelow: probability")

    def _on(self, design: Design, index: int) -> _Part:
        scale = self.limit / float(special.ndtri((1 + self.probability) / 2))
        part = HalfNormal(scale)._on(design, index)
        return part._replace(text=f"{part.text} [P(SD < {self.limit:g}) = {self.probability:g}]")


@dataclass(frozen=True, repr=False)
class ByComponent(Prior):
    """Different priors on different components.

    Parameters
    ----------
    priors : mapping of component to Prior
        Any prior but `Reference` and `DirichletShares`, which do not split by component.
    default : Prior, default Neutral()
        For the components that are not named.

    Examples
    --------
    >>> ByComponent({"batch": SdBelow(5, probability=0.95)})
    ByComponent({'batch': SdBelow(limit=5, probability=0.95)}, default=Neutral())
    """

    priors: Mapping[str, Prior]
    default: Prior = Neutral()

    def __post_init__(self) -> None:
        if not isinstance(self.priors, Mapping):
            raise PriorError("ByComponent takes a mapping such as {'batch': HalfNormal(5)}.")
        object.__setattr__(self, "priors", dict(self.priors))
        for prior in (*self.priors.values(), self.default):
            if not isinstance(prior, Prior) or isinstance(prior, Reference | DirichletShares | ByComponent):
                raise PriorError(
                    f"{prior!r} is not a prior on a single component. Use Neutral, BoxTiao, "
                    "UniformShrinkage, Hill, InverseGamma, HalfT, HalfNormal, Exponential or SdBelow."
                )

    def __repr__(self) -> str:
        return f"ByComponent({self.priors!r}, default={self.default!r})"

    def _on(self, design: Design, index: int) -> _Part:
        named = _by_index(design, self.priors).get(index)
        if isinstance(named, Hill):
            return named._on(design, index, named=True)
        return (named or self.default)._on(design, index)
