"""Priors on the variance components and on the fixed effects.

The fixed effects have a flat prior, unless `fixed_prior=` gives them a `Normal`.

Each prior is a frozen record. A scale that is left out is taken from the data: it is the standard
deviation of the response after the fixed effects, and for a slope that over the standard deviation of its
column. `Posterior.prior` states the values that were used.
"""

from bvc._bayes.priors.base import LKJ, Prior
from bvc._bayes.priors.catalogue import (
    BoxTiao,
    ByComponent,
    DirichletShares,
    Hill,
    InverseGamma,
    Neutral,
    Reference,
    UniformShrinkage,
)
from bvc._bayes.priors.coefficients import Normal
from bvc._bayes.priors.from_study import FromStudy
from bvc._bayes.priors.on_sds import Exponential, HalfNormal, HalfT, LogNormal, SdBelow, Uniform

__all__ = [
    "LKJ",
    "BoxTiao",
    "ByComponent",
    "DirichletShares",
    "Exponential",
    "FromStudy",
    "HalfNormal",
    "HalfT",
    "Hill",
    "InverseGamma",
    "LogNormal",
    "Neutral",
    "Normal",
    "Prior",
    "Reference",
    "SdBelow",
    "Uniform",
    "UniformShrinkage",
]
