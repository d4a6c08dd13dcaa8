"""A Bayes factor, and what may be said of it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bvc._bayes.evidence.tested import TestedEffects
from bvc._bayes.priors.density import Density
from bvc._bayes.priors.statements import figure
from bvc._support.arrays import Array
from bvc._support.display import Displayed
from bvc._support.errors import BvcWarning, listing

SCALES = (0.1, 1, 10)
# Kass and Raftery's (1995) steps. They call the lowest "positive".
_STRENGTHS = ((150, "very strong"), (20, "strong"), (3, "moderate"))


class BayesFactor(Displayed):
    """How much more probable the data are with a random term than without it. `Model.bayes_factor` makes it.

    Attributes
    ----------
    log : float
        The natural log of the factor. It is positive where the data favour the term.
    value : float
        The factor itself. It is infinite where the log is past 709.
    error : float
        The Monte Carlo standard error of `log`.
    table : pandas.DataFrame
        `log`, `value` and `error` by `prior_scale`: 1 for the prior as given, and 0.1 and 10 for a prior that
        puts the tested variances ten times lower and higher.
    components : tuple of str
        The variances that the simpler model lacks. It lacks their covariances too.
    prior : str
        The prior, with the values that were really used.
    words : str
        What the table supports.
    seed : int
    warnings : tuple of BvcWarning
    """

    def __init__(
        self,
        tested: TestedEffects,
        density: Density,
        logs: Array,
        errors: Array,
        seed: int,
        cautions: tuple[BvcWarning, ...],
    ) -> None:
        with np.errstate(over="ignore"):
            columns = {"log": logs, "value": np.exp(logs), "error": errors}
        self.table = pd.DataFrame(columns, pd.Index(SCALES, name="prior_scale"))
        self.log, self.value, self.error = map(float, self.table.loc[1])
        self.components, self.prior = tuple(tested.components), density.description
        self.seed, self.warnings = seed, cautions
        self._formula, self._has_covariances = tested.design.formula.text, tested.has_covariances
        on_variances = [each for each in density.statements if each.kind == "variance"]
        self._statements = [each for each in on_variances if each.name in self.components]

    @property
    def words(self) -> str:
        name, logs = listing(self.components), self.table["log"].to_numpy()
        sides = f"with {name} as without" if self.log >= 0 else f"without {name} as with"
        text = f"Under this prior the data are {_times(abs(self.log))} times as probable {sides}."
        # The weakest of the three scales decides, and scales that disagree decide nothing.
        weakest, strongest = (np.sign(self.log) * logs).min(), np.abs(logs).max()
        strength = next((word for least, word in _STRENGTHS if weakest >= math.log(least)), None)
        if strength:
            side = "for" if self.log > 0 else "against"
            text += f" At all three scales of the prior, the evidence {side} it is {strength}"
            text += "." if strength == _STRENGTHS[0][1] else " or better."
        elif strongest >= math.log(_STRENGTHS[-1][0]):
            text += " That depends on the prior's scale, so the data alone do not settle it."
        else:
            text += " At all three scales of the prior the factor is between 1/3 and 3: it settles nothing."
        if self.log > 0:
            return f"{text} The factor does not say whether the variance is large enough to matter."
        return f"{text} A small variance is not ruled out; the posterior gives its upper limit."

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        lacking = listing(self.components) + ", with the covariances" * self._has_covariances
        lines = [
            ("Bayes factor", f"{_times(self.log)} for {lacking} (log {self.log:.2f} +/- {self.error:.2g})"),
            ("Model", self._formula),
            ("Prior", self.prior),
            *(("Prior", statement.words) for statement in self._statements),
            ("Reading", self.words),
            ("Seed", str(self.seed)),
        ]
        columns = {
            "factor": [_times(log) for log in self.table["log"]],
            "log": [f"{log:.2f}" for log in self.table["log"]],
            "error of the log": [f"{error:.3f}" for error in self.table["error"]],
        }
        rows = ["prior's variance / 10", "prior as given", "prior's variance x 10"]
        return lines, [pd.DataFrame(columns, rows)], self.warnings


def _times(log: float) -> str:
    """A factor to the two digits that are known, however large it is."""
    if abs(log) < math.log(1e5):
        return figure(math.exp(log), 2)
    exponent = math.floor(log / math.log(10))
    digits, _, carry = f"{math.exp(log - exponent * math.log(10)):.1e}".partition("e")
    return f"{digits}e{exponent + int(carry):+03d}"
