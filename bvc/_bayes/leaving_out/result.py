"""The result of `Posterior.influence`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from bvc._design.rows.columns import label_order, level_text
from bvc._quantities.questions import ANSWER
from bvc._support.arrays import Array
from bvc._support.display import Displayed, interval_headings, known_digits, ordered_index
from bvc._support.errors import BvcWarning, check_choice, listing

WILD_BELOW = 0.05
_LEVELS_SHOWN, _WILD_SHOWN, _LEAST_P_SHOWN = 15, 3, 1e-4
# Roughly the Monte Carlo errors, which decide the printed digits.
_ERROR_IN_WIDTHS, _ERROR_OF_A_PROBABILITY = 0.003, 0.002


class Influence(Displayed):
    """What each level of a grouping moves. `Posterior.influence` makes it.

    Attributes
    ----------
    by : str
        The grouping.
    table : pandas.DataFrame
        By level: its `rows`; `p_mean` and `p_scatter`, the chances, given the other levels, of a mean as far
        out and of as much scatter about it; `p`, the smaller of them times the number of such chances in the
        table; whether it is `wild`, with `p` below 0.05; and the largest `shift` of an estimate without it,
        in posterior SDs, with the quantity that it `moves`.
    wild : list of str
        Those levels, the wildest first.
    estimates : pandas.DataFrame
        By (level, quantity, component): the `estimate`, `lower` and `upper` limit of each SD, correlation
        and coefficient without that level, and its `shift`.
    answers : pandas.DataFrame
        By (level, question): `probability`; or `estimate`, `lower` and `upper`.
    warnings : tuple of BvcWarning
    """

    def __init__(
        self,
        sizes: pd.Series,
        tails: Array,
        names: list[tuple[str, str]],
        questions: list[str],
        whole: Array,
        without: Array,
        level: float,
        lines: list[tuple[str, str]],
        cautions: tuple[BvcWarning, ...],
    ) -> None:
        order = label_order(sizes.index)
        sizes, tails, without, count = sizes.iloc[order], tails[order], without[order], len(names)
        self.by, self.warnings, self._level, self._lines = str(sizes.index.name), cautions, level, lines
        self._index = ordered_index(
            [*names, *(("answer", name) for name in questions)], ["quantity", "component"]
        )
        self._whole, self._without = whole, without
        spreads = (whole[:count, 3] - whole[:count, 2]) / (2 * special.ndtri((1 + level) / 2))
        spreads[spreads == 0] = np.inf  # a known variance does not move
        shifts = (without[:, :count, 1] - whole[:count, 1]) / spreads
        largest = np.abs(shifts).argmax(axis=1)
        p = np.minimum(np.fmin(*tails.T) * np.isfinite(tails).sum(), 1.0)
        moved = [name if kind == "coefficient" else f"{kind} of {name}" for kind, name in names]
        columns = {
            "rows": sizes,
            "p_mean": tails[:, 0],
            "p_scatter": tails[:, 1],
            "p": p,
            "wild": p < WILD_BELOW,
        }
        columns |= {"shift": shifts[np.arange(len(sizes)), largest], "moves": np.array(moved)[largest]}
        self.table = pd.DataFrame(columns)
        self.wild: list[str] = self.table["p"][p < WILD_BELOW].sort_values().index.tolist()

        index = ordered_index(
            ((label, *name) for label in sizes.index for name in names), ["level", *self._index.names]
        )
        self.estimates = pd.DataFrame(without[:, :count, 1:].reshape(-1, 3), index, ANSWER[1:])
        self.estimates["shift"] = shifts.ravel()
        index = pd.MultiIndex.from_product([sizes.index, questions], names=["level", "question"])
        self.answers = pd.DataFrame(without[:, count:].reshape(-1, len(ANSWER)), index, ANSWER)

    def without(self, level: object) -> pd.DataFrame:
        """Set the results without one level beside those of all the data.

        Parameters
        ----------
        level : str or number
            Its label.

        Returns
        -------
        pandas.DataFrame
            By (quantity, component): `estimate`, `lower` and `upper` without the level, and the same three
            with ``_all``. A question's quantity is "answer", and a probability stands as its estimate.
        """
        label = level_text(level, self.table.index)
        check_choice(f"level of {self.by}", label, self.table.index)
        parts = self._without[self.table.index.get_loc(label)], self._whole
        values = [np.column_stack([np.fmax(part[:, 0], part[:, 1]), part[:, 2:]]) for part in parts]
        return pd.DataFrame(
            np.hstack(values), self._index, [*ANSWER[1:], *(f"{name}_all" for name in ANSWER[1:])]
        )

    def _beside(self, label: str) -> pd.DataFrame:
        table, limits = self.without(label), list(interval_headings(self._level).values())
        values = table.to_numpy().reshape(len(table), 2, 3)[:, ::-1]
        errors = np.nan_to_num(
            _ERROR_IN_WIDTHS * (values[..., 2:] - values[..., 1:2]), nan=_ERROR_OF_A_PROBABILITY
        )
        spelled = np.vectorize(known_digits)(values, errors).reshape(len(table), -1)
        return pd.DataFrame(spelled, table.index, ["with all", *limits, f"without {label}", *limits])

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        table, notes = self.table, list[object](self.warnings)
        strongest = table["shift"].abs().idxmax()
        if self.wild:
            causes = np.where(table["p_scatter"] < table["p_mean"], "scatter", "mean")
            named = (f"{label} (its {causes[table.index.get_loc(label)]})" for label in self.wild)
            verdict = f"{listing(named)}. Look for a cause before you drop a level."
        else:
            verdict = f"none. The results move most without {strongest}."
        if len(table) > _LEVELS_SHOWN:
            ranked = table.assign(size=-table["shift"].abs()).sort_values(["p", "size"])
            table = table.loc[
                list(dict.fromkeys([*self.wild[:1], strongest, *ranked.index[:_LEVELS_SHOWN]]))[
                    :_LEVELS_SHOWN
                ]
            ]
            notes.append(f"{_LEVELS_SHOWN} of {len(self.table):,} levels are shown; table has all.")
        notes.append(
            "p is the chance that any level would lie as far from what the others predict, if the model "
            f"holds; a level is wild below {WILD_BELOW}. The shift is the largest move of an estimate "
            "without the level, in posterior SDs."
        )
        shown = table[["rows", "p", "wild", "shift", "moves"]].assign(
            p=table["p"].map(_spelled_p), shift=table["shift"].map("{:+.2f}".format)
        )
        lines = [
            *self._lines,
            ("Left out", f"each of the {len(self.table):,} levels of {self.by}"),
            ("Wild", verdict),
        ]
        return lines, [shown, *map(self._beside, self.wild[:_WILD_SHOWN] or [strongest])], notes


def _spelled_p(p: float) -> str:
    return f"<{_LEAST_P_SHOWN}" if p < _LEAST_P_SHOWN else f"{p:.2g}"
