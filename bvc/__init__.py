"""Bayesian variance components, with the classical estimators beside them."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from bvc._support.errors import (
    BoundaryWarning,
    BvcError,
    BvcWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimateWarning,
    FormulaError,
    MethodError,
    PriorError,
)
from bvc._version import __version__

if TYPE_CHECKING:
    from bvc import datasets, gibbs, planning, plots, priors
    from bvc._bayes.results.posterior import Posterior, load
    from bvc._classical.fit import Fit
    from bvc._model import Model
    from bvc._relations.markers import genomic_matrix
    from bvc._relations.pedigree import Pedigree
    from bvc._report import report
    from bvc._studies.comparison import compare
    from bvc._studies.decisions import generalizability
    from bvc._studies.gauges.study import gauge
    from bvc._studies.heritabilities import heritability
    from bvc._studies.intraclass import icc
    from bvc._studies.laboratories.study import precision
    from bvc._studies.prior_sensitivity import sensitivity
    from bvc._tables import read_table

__all__ = [
    "BoundaryWarning",
    "BvcError",
    "BvcWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "EstimateWarning",
    "Fit",
    "FormulaError",
    "MethodError",
    "Model",
    "Pedigree",
    "Posterior",
    "PriorError",
    "__version__",
    "compare",
    "datasets",
    "gauge",
    "generalizability",
    "genomic_matrix",
    "gibbs",
    "heritability",
    "icc",
    "load",
    "planning",
    "plots",
    "precision",
    "priors",
    "read_table",
    "report",
    "sensitivity",
]

# Names load on first use, so that `bvc --help` does not wait for pandas.
_SUBMODULES = ("datasets", "gibbs", "planning", "plots", "priors")
_HOMES = {
    "Fit": "_classical.fit",
    "Model": "_model",
    "Pedigree": "_relations.pedigree",
    "Posterior": "_bayes.results.posterior",
    "compare": "_studies.comparison",
    "gauge": "_studies.gauges.study",
    "generalizability": "_studies.decisions",
    "genomic_matrix": "_relations.markers",
    "heritability": "_studies.heritabilities",
    "icc": "_studies.intraclass",
    "load": "_bayes.results.posterior",
    "precision": "_studies.laboratories.study",
    "read_table": "_tables",
    "report": "_report",
    "sensitivity": "_studies.prior_sensitivity",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"bvc.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"bvc.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bvc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
