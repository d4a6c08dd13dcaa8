"""How far the numbers say that some rows are statistics of blocks of readings.

Evidence is the log10 of a likelihood ratio. A summary equals its statistic to rounding, bar a rare slip; a
reading does so only by chance, which is often for coarse data and seldom for fine.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # the shared one would load scipy, which reading a table does not need

# A row without a name is held only to these. Any reading may equal another, and so a minimum or a median.
COMMON = ("mean", "total", "range", "SD", "difference")
EVERY = (
    *COMMON,
    "variance",
    "CV",
    "relative range",
    "geometric mean",
    "standard error",
    "median",
    "minimum",
    "maximum",
    "count",
)
_SLIP = 0.02
_MORE_DIGITS = 0.1  # the chance that a reading has more digits than the others
_LEAST_CHANCE = 1e-5  # so that one cell of many digits cannot outweigh the misses
_ROWS_FOR_A_COLUMNS_STEP = 8
_FEWEST_FOR_A_RANGE = 5
_STEP_SAMPLE = 500
_COUNTED_FROM = 3


@dataclass(frozen=True)
class Match:
    """Of a row's `cells`, `hits` equal the statistic."""

    statistic: str
    hits: int
    cells: int
    evidence: float


class Readings:
    """The numbers of a table, (rows, columns), with NaN where a cell holds none."""

    def __init__(self, values: Array) -> None:
        self.values, self.places, self.overall = values, _last_place(values), _Block(values)

    def outlying(self, row: int, others: Array) -> bool:
        """Whether most of a row lies further outside the other rows than they are wide."""
        block, numbers = _Block(self.values[others]), self.values[row]
        beyond = np.maximum(block.least - numbers, numbers - block.most) > block.most - block.least
        return len(others) >= _FEWEST_FOR_A_RANGE and bool(beyond.sum() > np.isfinite(numbers).sum() / 2)

    def steps(self, rows: Array) -> tuple[Array, Array]:
        """The grid on which all of each column lies, such as 0.01 or 5, and that on which most of it does.

        Short columns share theirs.
        """
        values, places = self.values[rows[:_STEP_SAMPLE]], self.places[rows[:_STEP_SAMPLE]]
        if len(rows) < _ROWS_FOR_A_COLUMNS_STEP:
            values, places = values.reshape(-1, 1), places.reshape(-1, 1)
        used, columns = np.isfinite(places), np.arange(values.shape[1])
        ordered = np.sort(np.where(used, places, np.inf), axis=0)

        def grid(rank: Array | int) -> Array:
            step = np.where(used.any(axis=0), ordered[rank, columns], 1.0)
            in_fives = _on_grid(np.where(used & (places >= step), values, 0.0), 5 * step).all(axis=0)
            return np.where(in_fives & used.any(axis=0), 5 * step, step)

        return grid(0), grid((0.35 * used.sum(axis=0)).astype(int))


class Tally:
    """The evidence on a set of rows, added up row by row."""

    def __init__(self, readings: Readings, pool: Array, statistics: Sequence[str], named: bool) -> None:
        self.readings, self.statistics, self.named = readings, statistics, named
        self.step, self.usual_step = readings.steps(pool)
        self.sample = readings.values[pool[:_STEP_SAMPLE]]
        self.best: dict[int, Match] = {}
        self._alike: dict[Hashable, list[float]] = defaultdict(list)
        self._row_by_row = 0.0
        self.has_more_digits = False

    @property
    def hit_rate(self) -> float:
        """The share of the cells that equal their row's best statistic."""
        return sum(match.hits for match in self.best.values()) / max(self.cells, 1)

    @property
    def cells(self) -> int:
        """The number of cells that were compared."""
        return sum(match.cells for match in self.best.values())

    @property
    def evidence(self) -> float:
        """For one statistic and kind of block in all rows, or for each row's own choice of them."""
        whole = [sum(parts) for parts in self._alike.values() if len(parts) == len(self.best) > 1]
        return max([self._row_by_row, *(total - math.log10(len(whole)) for total in whole)])

    def add(self, row: int, blocks: Mapping[Hashable, Array]) -> None:
        """Compare a row with each statistic of each kind of block."""
        numbers = self.readings.values[row]
        earlier = self.readings.values[list(itertools.islice(self.best, _STEP_SAMPLE))]
        # A value that recurs, among the readings or in these rows, is no surprise wherever it stands.
        ties = np.maximum(
            (self.sample == numbers).mean(axis=0), (earlier == numbers).sum(axis=0) / max(len(earlier), 1)
        )
        ties = np.maximum(ties, 0.5 * (numbers == self.readings.values[row - 1]))
        if row >= _COUNTED_FROM:  # nor is the next number of a column that counts
            steps = np.diff(self.readings.values[row - _COUNTED_FROM : row + 1], axis=0)
            ties = np.maximum(ties, (steps == 1).all(axis=0))
        parts = {kind: (rows, False) for kind, rows in blocks.items()}
        if (
            np.isfinite(numbers).sum() == 1 < len(numbers)
        ):  # one number below many columns may sum them all up
            parts |= {(kind, "pooled"): (rows, True) for kind, rows in blocks.items()}
        by_block: dict[Hashable, list[Match]] = {}
        plausible, overall = 0, self.readings.overall
        for kind, (rows, pooled) in parts.items():
            if (key := (rows[0], rows[-1], len(rows), pooled)) not in by_block:
                values = self.readings.values[rows]
                block = _Block(values.reshape(-1, 1) if pooled else values)
                names, expected, sensitivity = block.statistics(self.statistics)
                by_block[key] = self._compare(row, block, names, expected, sensitivity, ties)
                plausible += int(((expected >= overall.least) & (expected <= overall.most)).all(axis=1).sum())
            for version, match in enumerate(by_block[key]):
                self._alike[kind, version].append(match.evidence)
        matches = [match for each in by_block.values() for match in each if match.cells]
        if matches:
            self.best[row] = max(matches, key=lambda match: (match.hits > match.cells / 2, match.evidence))
            self._row_by_row += self.best[row].evidence - math.log10(max(plausible, 1))

    def _compare(
        self, row: int, block: _Block, names: list[str], expected: Array, sensitivity: Array, ties: Array
    ) -> list[Match]:
        numbers, step = self.readings.values[row], self.step
        with np.errstate(all="ignore"):
            off_grid = np.isfinite(numbers) & ~_on_grid(numbers, step)
            self.has_more_digits |= bool(off_grid.any())
            # A number with a name may be cut short; any other that ends in zeros is taken to mean them.
            place = np.minimum(self.readings.places[row], step * (100 if self.named else 1))
            # A sheet works its summaries out from more digits than it shows of the readings.
            slack = np.where(off_grid | self.named, sensitivity * step / 2, 0.0)
            distance = np.abs(numbers - expected)
            hit = distance <= 0.5001 * place + slack + 1e-13 * np.abs(numbers)
            repeats_a_label = ~hit & (block.least == numbers) & (block.most == numbers)
            cells = np.isfinite(numbers) & (block.count > 0) & ~repeats_a_label
            grid = np.where(_on_grid(numbers, self.usual_step), self.usual_step, place)
            width = np.maximum(2 * distance, grid) * np.where(off_grid, _MORE_DIGITS, 1.0)
            density = np.fmax(block.density(numbers, step), self.readings.overall.density(numbers, step))
            # Once one cell of a row fits, the others follow as closely as the columns go together.
            is_first = np.cumsum(np.isfinite(numbers)) == 1
            density = np.where(
                is_first, density, np.fmax(density, 1 / (2.5 * np.maximum(block.noise, step / 2.5)))
            )
            chance = np.maximum(width * density, ties)
            chance = np.where((block.least == block.most) & (numbers == block.least), 1.0, chance)
            evidence = np.log10(np.where(hit, (1 - _SLIP) / chance.clip(_LEAST_CHANCE, 1.0), _SLIP))
        totals = ((hit & cells).sum(axis=1), cells.sum(axis=1), np.where(cells, evidence, 0.0).sum(axis=1))
        return [Match(*each) for each in zip(names, *(part.tolist() for part in totals), strict=True)]


class _Block:
    """The statistics of some rows, column by column."""

    def __init__(self, values: Array) -> None:
        present = np.isfinite(values)
        self.values, self.count = values, present.sum(axis=0)
        with np.errstate(all="ignore"):
            self.total = np.where(present, values, 0.0).sum(axis=0)
            self.mean = self.total / self.count
            self.sd = np.sqrt(
                (np.where(present, values - self.mean, 0.0) ** 2).sum(axis=0) / (self.count - 1)
            )
        self.least = np.fmin.reduce(values, axis=0, initial=np.inf)
        self.most = np.fmax.reduce(values, axis=0, initial=-np.inf)

    @property
    def noise(self) -> float:
        """The SD that is left within a row, once the rows' and the columns' levels are taken off."""
        complete = self.values[np.isfinite(self.values).all(axis=1)]
        if min(complete.shape) < 2:
            return np.inf
        left = complete - complete.mean(axis=0)
        left -= left.mean(axis=1, keepdims=True)
        return float(np.sqrt((left**2).sum() / ((len(left) - 1) * (left.shape[1] - 1))))

    def density(self, value: Array, step: Array) -> Array:
        """Roughly that of one more reading, with heavy tails so that an outlier proves little."""
        scale = np.fmax(self.sd, step / 2.5)
        return 1 / (2.5 * scale * (1 + ((value - self.mean) / scale) ** 2 / 2))

    def statistics(self, names: Sequence[str]) -> tuple[list[str], Array, Array]:
        """Each statistic in its usual versions, and how far it moves if each reading moves by 1."""
        one, root = np.ones(len(self.count)), np.sqrt(self.count)
        gap = self.values[0] - self.values[1] if len(self.values) == 2 else np.nan * one
        with np.errstate(all="ignore"):
            versions = {
                "mean": [(self.mean, one)],
                "total": [(self.total, root)],
                "range": [(self.most - self.least, 2 * one)],
                "SD": [(self.sd, one), (self.sd * np.sqrt(1 - 1 / self.count), one)],
                "difference": [(sign * gap, 2 * one) for sign in (1, -1)],
                "relative range": [(100 * (self.most - self.least) / self.mean, 200 / np.abs(self.mean))],
                "geometric mean": [(np.exp(np.nansum(np.log(self.values), axis=0) / self.count), one)],
                "variance": [(self.sd**2, 2 * self.sd)],
                "CV": [(unit * self.sd / self.mean, unit / np.abs(self.mean)) for unit in (100, 1)],
                "standard error": [(self.sd / root, 1 / root)],
                "minimum": [(self.least, 0 * one)],
                "maximum": [(self.most, 0 * one)],
                "count": [(self.count * one, 0 * one)],
            }
        if "median" in names:
            ordered, columns = np.sort(self.values, axis=0), np.arange(len(one))
            middle = ordered[(self.count - 1) // 2, columns] + ordered[self.count // 2, columns]
            versions["median"] = [(middle / 2, 0 * one)]
        values, sensitivities = zip(*(version for name in names for version in versions[name]), strict=True)
        # A slack that is wider than the readings' own spread would fit anything.
        slack = np.fmin(np.array(sensitivities), np.maximum(root, 2))
        return [name for name in names for _ in versions[name]], np.array(values), slack


def _on_grid(values: Array, step: Array) -> Array:
    multiples = values / step
    return np.abs(multiples - np.round(multiples)) <= 1e-6 + 1e-15 * np.abs(multiples)


def _last_place(values: Array) -> Array:
    """The unit of each value's last digit that is not zero: 0.01 for 1.25, and 100 for 1500."""
    with np.errstate(all="ignore"):
        leading = 10.0 ** np.floor(np.log10(np.abs(values)))
        places = leading * 1e-14
        for digits in range(13, -1, -1):
            unit = leading * 10.0**-digits
            multiple = values / unit
            places = np.where(np.abs(multiple - np.round(multiple)) <= 2e-15 * np.abs(multiple), unit, places)
    return np.where(values == 0, np.inf, places)
