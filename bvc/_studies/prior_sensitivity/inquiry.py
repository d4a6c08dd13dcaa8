"""What is asked of a model, by the user or by a study."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike
from bvc._bayes.results.posterior import Posterior
from bvc._model import At, Model
from bvc._quantities.questions import Question, naming
from bvc._support.arrays import Array


class Figure(NamedTuple):
    """A figure of a study: its draws from any posterior, its row of the study's table, and what is asked.

    Without a bound the question is its value.
    """

    text: str
    draws_of: Callable[[Posterior], Array]
    row: pd.Series
    method: str
    above: float = -np.inf
    below: float = np.inf


@dataclass(frozen=True, eq=False)
class Inquiry:
    """A model, the user's own prior, and the questions.

    Attributes
    ----------
    sampling : the other arguments of `Model.sample`
    posterior : the one under `prior`, if the caller has it already
    figures : those of the questions that are a study's own
    """

    model: Model
    prior: PriorLike = None
    sampling: Mapping[str, Any] = field(default_factory=dict)
    posterior: Posterior | None = None
    questions: Mapping[str, Question] = field(default_factory=dict)
    figures: Mapping[str, Figure] = field(default_factory=dict)
    level: float = 0.95
    threshold: float = 0.95
    at: At = None
    scale: str = "latent"

    def outcomes(self, name: str, post: Posterior) -> Array:
        """A question's draws: true or false, or numbers."""
        question = self.questions[name]
        if name in self.figures:
            return question.outcomes(self.figures[name].draws_of(post))
        with naming(name):
            return question.outcomes(post._evaluate(question.function, self.latent_at))

    @property
    def latent_at(self) -> At:
        """The `at` of the questions, which are always about the variances and the coefficients."""
        return self.at if self.scale == "latent" else None


def inquiry_of(
    model: Model,
    post: Posterior,
    prior: PriorLike,
    sampling: Mapping[str, Any],
    level: float,
    figures: Mapping[str, Figure],
) -> Inquiry:
    """A study's, with the posterior that it drew under this prior and with these arguments."""
    questions = {name: Question(each.text, name, each.above, each.below) for name, each in figures.items()}
    # An executor may be shut down before the analysis is asked for.
    kept = {name: value for name, value in sampling.items() if name != "executor"}
    return Inquiry(model, prior, kept, post, questions, figures, level)
