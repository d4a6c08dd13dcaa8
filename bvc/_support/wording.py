"""Text for a reader who is handed a result, and does not run Python."""

from __future__ import annotations

import re

_PRIORS = {
    "Neutral": "neutral",
    "BoxTiao": "Box-Tiao",
    "UniformShrinkage": "uniform shrinkage",
    "Reference": "reference",
    "DirichletShares": "Dirichlet shares",
    "Hill": "Hill",
    "InverseGamma": "inverse gamma",
    "HalfT": "half-t",
    "HalfNormal": "half-normal",
    "Exponential": "exponential",
    "LogNormal": "log-normal",
    "Uniform": "uniform",
    "FromStudy": "from an earlier study",
    "SdBelow": "SD below a limit",
    "Normal": "normal",
    "LKJ": "LKJ",
}
_PRIOR = re.compile(rf"\b({'|'.join(_PRIORS)})\(((?:\w+=[^(),]+(?:, )?)*|0, [^()]+)\)")
_BY_COMPONENT = re.compile(r"ByComponent\((.*)\)")
_CODE = re.compile(
    r"\b([Mm]odel|[Ff]it|post|Posterior|bvc|pandas)\.[a-zA-Z_]{3}|\b[a-z_]+\(\)"
    r"|\b[a-z_]{3,}=(True|False|None|[\"'\[{\d .,]|$)"
)
_BETWEEN_SENTENCES = re.compile(r"(?<=[^.]\.) (?=[A-Za-z])")


def priors_in_words(text: str) -> str:
    """Of "HalfT(df=3, scale=2)", that is "half-t (df 3, scale 2)"."""

    def spelled(match: re.Match[str]) -> str:
        return _PRIORS[match[1]] + (f" ({match[2].replace('=', ' ')})" if match[2] else "")

    def by_component(match: re.Match[str]) -> str:
        return re.sub(r"[{}']", "", match[1]).replace("=", ": ")

    return _BY_COMPONENT.sub(by_component, _PRIOR.sub(spelled, text))


def for_a_reader(message: object) -> str:
    """A message without its advice on what to type. Its first sentence, which says what is wrong, stays."""
    first, *others = _BETWEEN_SENTENCES.split(priors_in_words(str(message)))
    return " ".join([first, *(sentence for sentence in others if not _CODE.search(sentence))])
