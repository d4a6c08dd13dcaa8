"""The parts of a posterior that are computed when first asked for, or else come from a saved file."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.draws.records import Effects
from bvc._bayes.leaving_out.pointwise import log_likelihood
from bvc._bayes.priors.density import Density
from bvc._bayes.results import predictive
from bvc._bayes.results.outcome import Outcome, dataset, posterior_group
from bvc._bayes.results.prior_groups import prior_groups
from bvc._design.composition import At
from bvc._design.description import describe
from bvc._design.record import Design
from bvc._quantities.lines import LevelLines, LineChoice, level_lines
from bvc._quantities.lookup import term_index
from bvc._quantities.scales import response_values
from bvc._support.arrays import Array
from bvc._support.errors import MethodError
from bvc._support.files import FileIdentity
from bvc._support.seeds import seed_sequence
from bvc._support.threads import serial_blas
from bvc._tables.frames import as_frame


@dataclass(frozen=True)
class Extras:
    """What the user asked to have in the ArviZ container."""

    effects: bool = False
    predictive: bool = False
    log_likelihood: bool = False

    @property
    def needs_effects(self) -> bool:
        """Whether every draw of the effects must be kept."""
        return self.effects or self.predictive


@dataclass(frozen=True, eq=False)
class Live:
    """A posterior that still has its design."""

    outcome: Outcome
    design: Design
    density: Density
    scaled_effects: Callable[[], Effects]
    extras: Extras
    conflicts: Callable[[], pd.DataFrame] | None = None

    @cached_property
    def description(self) -> list[tuple[str, str]]:
        """The model in words."""
        return describe(self.design)

    @property
    def input_files(self) -> list[FileIdentity | None]:
        """The files that saving must not replace."""
        return self.design.input_files

    @cached_property
    def levels(self) -> dict[str, list[str]]:
        """The labels of the levels, for each component of a term."""
        labels = {term: self.design.level_labels(term) for term in self.design.terms}
        return {name: texts for term, texts in labels.items() for name in term.within.names}

    @property
    def diagonals(self) -> dict[str, Array]:
        """As `Design.relationship_diagonals`."""
        return self.design.relationship_diagonals

    @cached_property
    def effects(self) -> Effects:
        """The random effects in the user's units."""
        scaled, scale = self.scaled_effects(), self.design.scale
        return Effects(scaled.draws * scale, scaled.stride, scaled.mean * scale, scaled.sd * scale)

    def _split(self, sizes: Iterable[int]) -> list[Array]:
        return np.split(self.effects.draws, np.cumsum(list(sizes), dtype=int), axis=-1)[:-1]

    @property
    def joint(self) -> predictive.Joint:
        """The draws that have their effects, with the draws last."""
        stride = self.effects.stride
        if not stride:
            raise MethodError(
                "With this many levels no draws of the effects were kept. Sample with effects=True."
            )
        by_term = self._split(term.size * len(term.within) for term in self.design.terms)
        parts = [self.outcome.variances[:, ::stride], self.outcome.beta[:, ::stride], *by_term]
        variances, beta, *effects = (part.reshape(part.shape[0] * part.shape[1], -1).T for part in parts)
        return predictive.Joint(variances, beta, effects)

    def response_draws(self, at: At) -> Array:
        """The quantities on the scale of the response, (chains, draws, `response_rows`)."""
        if (key := repr(at or None)) not in self._responses:
            chains, draws, _ = self.outcome.variances.shape
            variances, beta = (
                each.reshape(chains * draws, -1) for each in (self.outcome.variances, self.outcome.beta)
            )
            with serial_blas():
                self._responses[key] = response_values(self.design, variances, beta, at).reshape(
                    chains, draws, -1
                )
        return self._responses[key]

    @cached_property
    def _responses(self) -> dict[str, Array]:
        return {}

    def by_chain(self, values: Array) -> Array:
        """From (traits, rows, draws) to (chains, draws, rows, traits); a single trait gets no axis."""
        values = values[0] if len(values) == 1 else values
        return values.T.reshape(len(self.outcome.variances), -1, *values.T.shape[1:])

    def predict(self, data: Any, new_levels: str | Sequence[str], seed: int | None) -> Array:
        """`Posterior.predict`."""
        fresh = [
            term_index(self.design, name)
            for name in ([new_levels] if isinstance(new_levels, str) else new_levels)
        ]
        # A level that the model kept, such as NA, or a beside A, can be predicted.
        names = self.design.formula.label_columns
        kept = {"summaries": "keep", "spellings": "keep", "missing": dict.fromkeys(names, "")}
        frame = None if data is None else as_frame(data, None, labels=names, **kept)
        values = predictive.predict(
            self.design, self.joint, frame, fresh, np.random.default_rng(seed_sequence(seed))
        )
        return self.by_chain(values)

    def lines(self, choice: LineChoice) -> LevelLines:
        """For each joint draw; or at the posterior means, if the effects' draws were too many to keep."""
        if self.design.terms and self.effects.stride:
            return level_lines(self.design, choice, self.joint.beta, self.joint.effects)
        ends = np.cumsum([term.size * len(term.within) for term in self.design.terms], dtype=int)
        effects = np.split(self.effects.mean[:, None], ends[:-1]) if len(ends) else []
        beta = self.outcome.beta.mean(axis=(0, 1))[:, None]
        return level_lines(self.design, choice, beta, effects)

    def groups_to_save(self, groups: dict[str, Any] | None) -> dict[str, Any]:
        """These, if the container has been made. A file has the log-likelihood only if that was asked for."""
        is_wanted = self.extras.log_likelihood
        groups = self.groups(is_wanted) if groups is None else groups
        return {name: group for name, group in groups.items() if is_wanted or name != "log_likelihood"}

    def groups(self, with_log_likelihood: bool = True) -> dict[str, Any]:
        """The datasets of the ArviZ container."""
        outcome, design, extras = self.outcome, self.design, self.extras
        sizes = design.effect_levels
        effects = dict(zip(sizes, self._split(sizes.values()), strict=True)) if extras.effects else {}
        groups = {"posterior": posterior_group(outcome, effects, self.levels if effects else {})}
        groups |= prior_groups(design, self.density, outcome)
        if outcome.statistics:
            variables = {name: (("chain", "draw"), values) for name, values in outcome.statistics.items()}
            groups["sample_stats"] = dataset(dict(variables), {})
        dims, traits = ("chain", "draw", "observation", "trait"), {"trait": [t.name for t in design.traits]}
        if design.rows is not None:
            response = design.rows.response
            groups["observed_data"] = dataset({"y": (dims[2 : 2 + response.ndim], response)}, traits)
            if design.formula.family and design.family.has_trials and design.rows.trials is not None:
                groups["constant_data"] = dataset({"trials": (dims[2:3], design.rows.trials)}, {})
        if extras.predictive:
            rng = np.random.default_rng([outcome.settings["seed"], 1])
            draws = self.by_chain(predictive.predict(design, self.joint, None, (), rng))
            groups["posterior_predictive"] = dataset({"y": (dims[: draws.ndim], draws)}, traits)
        if with_log_likelihood and (values := log_likelihood(self, extras.log_likelihood)) is not None:
            groups["log_likelihood"] = dataset({"y": (dims[:3], values)}, {})
        return groups


@dataclass(frozen=True, eq=False)
class Stored:
    """The same parts, read from a file."""

    description: list[tuple[str, str]]
    levels: dict[str, list[str]]
    effects: Effects
    datasets: dict[str, Any]
    diagonals: dict[str, Array]
    on_response_scale: Array | None = None
    input_files: tuple[FileIdentity, ...] = ()

    def response_draws(self, at: At) -> Array:
        """As in `Live`, over all the rows."""
        if at or self.on_response_scale is None:
            raise MethodError(
                "On the scale of the response, at needs the model, which a saved file does not hold. Declare "
                "it again and sample."
            )
        return self.on_response_scale

    def groups(self) -> dict[str, Any]:
        """The datasets of the ArviZ container."""
        return dict(self.datasets)

    def groups_to_save(self, groups: dict[str, Any] | None) -> dict[str, Any]:
        """These, if the container has been made."""
        return self.groups() if groups is None else groups


Backing = Live | Stored
