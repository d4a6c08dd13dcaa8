"""What the studies, the plots, the report and the command line may know of a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bvc._bayes import sampling
from bvc._bayes.priors.spelling import FixedPriorLike, PriorLike
from bvc._classical import methods
from bvc._classical.given import Variances, scaled_variances
from bvc._classical.intervals.by_name import interval
from bvc._classical.intervals.imbalance import imbalance_cautions
from bvc._classical.intervals.limits import Request
from bvc._classical.intervals.result import Interval
from bvc._classical.reliability import LevelReliability
from bvc._design.composition import At
from bvc._design.description import describe, fingerprint, outline
from bvc._design.record import Design, Rows
from bvc._design.rows.observations import labelled_response, net_response_name
from bvc._likelihood.choice import checked_nodes
from bvc._quantities.lookup import term_index
from bvc._quantities.questions import Question, check_questions
from bvc._quantities.scales import is_response_scale, spread_of
from bvc._quantities.totals import Quantities, Target, quantities_at, quantities_of
from bvc._support.arrays import Array
from bvc._support.files import FileIdentity


@dataclass(frozen=True)
class ModelFacts:
    """They never read the design itself, so that it can change freely."""

    _design: Design

    def description(self) -> list[tuple[str, str]]:
        return describe(self._design)

    def outline(self) -> dict[str, Any]:
        return outline(self._design)

    def fingerprint(self) -> str:
        return fingerprint(self._design)

    @property
    def quantities(self) -> Quantities:
        return quantities_of(self._design)

    def quantities_at(self, at: At) -> Quantities:
        return quantities_at(self._design, at)

    def checked_quantities(self, at: At, scale: str) -> Quantities:
        """Refuses a wrong `at` or `scale`. For the scale of the response only the result's names serve."""
        if not is_response_scale(scale, self._design.formula.family):
            return quantities_at(self._design, at)
        spread_of(self._design, at)
        return quantities_of(self._design)

    @property
    def has_posterior(self) -> bool:
        design = self._design
        has_variances = design.terms or not (design.has_mean_squares or design.formula.family)
        return bool(has_variances) and not design.residual.is_zero

    @property
    def structures(self) -> list[str]:
        return self._design.formula.structures

    @property
    def offset_names(self) -> list[str]:
        return [part.name for part in self._design.formula.offsets]

    @property
    def net_response_name(self) -> str:
        return net_response_name(self._design)

    def labelled_response(self, trait: str | None) -> pd.Series:
        return labelled_response(self._design, trait)

    @property
    def fits_exactly(self) -> bool:
        return self._design.residual.is_zero

    @property
    def input_files(self) -> list[FileIdentity | None]:
        return self._design.input_files

    @property
    def rows(self) -> Rows | None:
        return self._design.rows

    @property
    def response_name(self) -> str:
        return self._design.formula.response.name

    def variance_vector(self, variances: Variances) -> Array:
        return scaled_variances(self._design, variances, "variances", unit=1.0)

    def groupings(self) -> dict[str, tuple[str, ...]]:
        """The columns that each random term groups by."""
        return {term.name: term.factors for term in self._design.terms}

    @property
    def fixed_factors(self) -> list[str]:
        return [part.expression.value for part in self._design.coding.factors]

    def reliability_of(self, term: str) -> LevelReliability:
        return LevelReliability(self._design, term_index(self._design, term))

    def check_quadrature(self, nodes: int) -> None:
        checked_nodes(self._design, nodes)

    def check_prior(self, prior: PriorLike, fixed_prior: FixedPriorLike) -> None:
        sampling.proper_density(self._design, prior, fixed_prior)

    def check_questions(self, questions: Mapping[str, Question], at: At) -> None:
        check_questions(self._design, questions, at)

    def is_too_unbalanced(self, target: Target, level: float, lower: float, upper: float) -> bool:
        """Whether the partial mean squares are too far from chi-square to give these limits."""
        request = Request(self._design, target, (1 - level) / 2)
        return bool(imbalance_cautions(request, methods.table(self._design, "partial"), lower, upper))

    def interval_of(self, target: Target, level: float) -> Interval:
        """The default one, for a quantity that has no name."""
        return interval(self._design, target, None, level, "two", {})
