"""Priors on the variance components. The fixed effects always have a flat prior.

Each prior is a frozen record. A scale that is left out is taken from the data: it is the standard
deviation of the response after the fixed effects. `Posterior.prior` states the values that were used.
"""

from bvc._bayes.priors.catalogue import (
    BoxTiao,
    ByComponent,
    DirichletShares,
    Exponential,
    HalfNormal,
    HalfT,
    Hill,
    InverseGamma,
    Neutral,
    Prior,
    Reference,
    SdBelow,
    UniformShrinkage,
)

__all__ = [
    "BoxTiao",
    "ByComponent",
    "DirichletShares",
    "Exponential",
    "HalfNormal",
    "HalfT",
    "Hill",
    "InverseGamma",
    "Neutral",
    "Prior",
    "Reference",
    "SdBelow",
    "UniformShrinkage",
]
