"""The families by name."""

from __future__ import annotations

from collections.abc import Sequence

from bvc._structures.families.base import Family, Words
from bvc._structures.families.cloglog import ComplementaryLogLog
from bvc._structures.families.logit import Logit
from bvc._structures.families.poisson import Poisson
from bvc._structures.families.probit import Probit
from bvc._support.errors import FormulaError, unknown

# The first link of a family is its default.
FAMILIES: tuple[Family, ...] = (Logit(), Probit(), ComplementaryLogLog(), Poisson())
LINKS: dict[str, dict[str, Family | None]] = {"normal": {"identity": None}}
for _family in FAMILIES:
    LINKS.setdefault(_family.name, {})[_family.link] = _family


def family_named(family: object, link: object) -> Family | None:
    """From the arguments of `Model`; None for the normal family."""
    name = "normal" if family is None else str(family).casefold().replace("gaussian", "normal")
    if name not in LINKS:
        hint = " For a response of 0 and 1, use 'binomial'." * (name in ("bernoulli", "binary"))
        raise FormulaError(unknown("family", family, LINKS) + hint)
    if link is not None and link not in list(LINKS[name]):
        raise FormulaError(
            f"The {name} family takes the link {' or '.join(LINKS[name])}, not {link!r}."
            + " Give family= too, such as 'binomial'." * (name == "normal")
        )
    return LINKS[name][str(link or next(iter(LINKS[name])))]


def words_of(link: str) -> Words:
    """Those of the family with this link. A saved posterior keeps only the name."""
    return next(family.words for family in FAMILIES if family.link == link)


def scale_lines(link: str | None, scales: Sequence[str] = ("latent",)) -> list[tuple[str, str]]:
    """The headed lines that explain a family's scales. A normal model has none."""
    if link is None:
        return []
    words = words_of(link)
    texts = {
        "latent": f"latent: that of the {link} link, with {words.latent_variance} as the residual variance",
        "response": f"response: that of the data, for single {words.singles}",
    }
    return [("Scale", texts[scale]) for scale in scales]
