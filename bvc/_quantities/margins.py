"""Marginal means and Type III hypotheses, as linear functions of the coefficients.

A marginal mean weights the levels of the other factors equally, and holds covariates at their means. Every
coded column is a product of indicators and covariates, so its mean over that grid is a product too. Only
nested factors are averaged together, each over the levels that its parents have.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from bvc._design.formula.expression import evaluate
from bvc._design.formula.parts import Product, Variable, term_name
from bvc._design.record import Design
from bvc._design.rows.columns import label_texts
from bvc._design.rows.new_rows import estimability_gaps
from bvc._quantities.nested_factors import nested_grid, parents_of_factors
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, BvcWarning, EstimateWarning, MethodError, listing, unknown
from bvc._support.names import is_same_name

MOST_MEANS, MOST_PAIRS = 5_000, 100_000
NOT_ESTIMABLE, SEPARATED = "not estimable", "infinite under separation"
_HIGHEST_POWER = 10

# A product of covariates, each with the number of its column, as `CodedColumn.covariates` has it.
Slope = Collection[tuple[Variable, int]]


@dataclass(frozen=True, eq=False)
class Margins:
    """r means, by trait, group and label: `weights` @ the named coefficients + `offset`.

    Attributes
    ----------
    groups : the ending of the labels in each set of means that are compared, such as " | female"
    gaps : what each row asks of the dropped columns beyond the kept ones. It is estimable if that is 0.
    runaways : the same for the directions in which the coefficients run off under separation
    """

    labels: list[str]
    groups: list[str]
    traits: tuple[str, ...]
    weights: Array
    offset: float
    gaps: Array
    runaways: Array | None = None

    @property
    def index(self) -> pd.Index:
        """By level; with several traits, by (trait, level)."""
        return self._indexed(self.labels, "level")

    def _indexed(self, labels: list[str], name: str) -> pd.Index:
        labels = [label + group for group in self.groups for label in labels]
        if not self.traits:
            return pd.Index(labels, name=name)
        return pd.MultiIndex.from_product([self.traits, labels], names=["trait", name])

    @property
    def notes(self) -> Array:
        """For each mean, why the data cannot estimate it; or nothing."""
        return self._notes(lambda gaps: np.asarray(gaps.any(axis=1)))

    def _notes(self, has_gap: Callable[[Array], Array]) -> Array:
        is_separated = self.runaways is not None and has_gap(self.runaways)
        return np.where(has_gap(self.gaps), NOT_ESTIMABLE, np.where(is_separated, SEPARATED, ""))

    def pairs(self) -> tuple[pd.Index, Array, Array, Array]:
        """Each pair within a trait and group: its label, its rows, and its note."""
        count = len(self.labels)
        if (pairs := len(self.groups) * math.comb(count, 2)) > MOST_PAIRS:
            raise MethodError(f"These levels make {pairs:,} pairs; the limit is {MOST_PAIRS:,}.")
        first, second = np.triu_indices(count, 1)
        labels = [f"{self.labels[a]} - {self.labels[b]}" for a, b in zip(first, second, strict=True)]
        starts = np.arange(0, len(self.weights), count)[:, None]
        first, second = (starts + first).ravel(), (starts + second).ravel()

        def differ(gaps: Array) -> Array:
            marks = gaps @ np.random.default_rng(0).standard_normal(gaps.shape[1])
            return np.abs(marks[first] - marks[second]) > 1e-8 * np.abs(marks).max(initial=0.0)

        return self._indexed(labels, "contrast"), first, second, self._notes(differ)


def _factors_named(design: Design, name: str) -> list[str]:
    """The columns of a fixed factor, or of several that are joined by colons."""
    factors = {part.name: part for part in design.coding.factors}
    factors |= {part.expression.value: part for part in design.coding.factors}
    chosen = []
    for factor in [name] if name in factors else [part.strip(" `") for part in name.split(":")]:
        if factor not in factors:
            hint = " It is random: see random_effects." * (factor in design.formula.grouping_columns)
            if any(part.name == factor for part in design.coding.binding.covariates):
                hint = f" It is a covariate; C({factor}) in the formula makes it a factor."
            names = dict.fromkeys(part.name for part in factors.values())
            raise BvcError(unknown("fixed factor", factor, names) + hint)
        chosen.append(factors[factor].expression.value)
    return list(dict.fromkeys(chosen))


def _combinations(design: Design, factors: list[str]) -> list[str]:
    levels = [label_texts(design.coding.levels[factor]) for factor in factors]
    return [":".join(cell) for cell in itertools.product(*levels)]


def margins_of(design: Design, name: str) -> Margins:
    """The means at each level of "a" or "a:b"; for "a | b", those of a at each level of b."""
    if not isinstance(name, str):
        raise BvcError(f'Name the factors in one text, as "a", "a:b" or "a | b", and not as {name!r}.')
    focus, _, within = (name, "", "") if name in design.coding.levels else name.partition("|")
    compared, held = _factors_named(design, focus), _factors_named(design, within) if within else []
    if set(compared) & set(held):
        raise BvcError(f"{name} has a factor on both sides of the bar.")
    if (count := math.prod(len(design.coding.levels[factor]) for factor in held + compared)) > MOST_MEANS:
        raise MethodError(f"{name} has {count:,} means; the limit is {MOST_MEANS:,}.")
    for variable in design.coding.binding.covariates if design.rows is None else ():
        if variable.expression.head != "column" and variable in design.formula.variables:
            raise _needs_rows(variable)  # the mean of a square is not the square of the mean
    weights, gaps = _on_kept(design, _grid_rows(design, held + compared, (), parents_of_factors(design)))
    # A count's mean is a rate, so it is per unit of exposure.
    offset = 0.0
    if design.formula.offsets and (not design.formula.family or design.family.has_trials):
        if design.rows is None or design.rows.offset is None:
            raise MethodError("Means with an offset need the single rows. Declare the model on a DataFrame.")
        offset = float(design.rows.offset.mean())
    groups = [f" | {cell}" for cell in _combinations(design, held)] if held else [""]
    return Margins(
        _combinations(design, compared), groups, quantities_of(design).traits, weights, offset, gaps
    )


def _grid_rows(design: Design, factors: list[str], slopes: Slope, parents: dict[str, list[str]]) -> Array:
    """Each column's mean at each combination of these factors, or its derivative in these covariates."""
    codes = {
        name: {text: code for code, text in enumerate(label_texts(labels))}
        for name, labels in design.coding.levels.items()
    }
    sizes = [len(codes[name]) for name in factors]
    rows = dict(zip(factors, np.indices(sizes).reshape(len(factors), math.prod(sizes)), strict=True))
    grid, columns = nested_grid(design, parents, rows), []
    for column in design.traits[0].fixed.columns:
        levels = {name: codes[name][text] for name, text in column.levels}
        if column.term in design.fixed.contrasts:
            if {part.expression.value for part in column.term}.intersection(factors):
                raise MethodError(
                    f"With restricted=True, {term_name(column.term)} is read as contrasts "
                    "within a random parent, so it has no marginal means. Use the analysis of variance."
                )
            value = 0.0
        else:
            value = share_at_means(design, column.covariates, slopes)
        means = np.full(math.prod(sizes), float(value))
        for name, code in levels.items():
            if name in rows:
                means *= rows[name] == code
            elif name not in grid.codes:
                means /= len(codes[name])
        columns.append(means * grid.share_with({name: levels[name] for name in levels.keys() - rows.keys()}))
    return np.array(columns).T


def share_at_means(design: Design, product: Slope, slope: Slope) -> float:
    """The coefficient of `slope` in a product of covariates, when that is expanded about their means.

    So x:z holds x at the mean of z, and I(x^2) at twice the mean of x. No slope gives the product's value.
    """
    present, wanted = _degrees(design, product), _degrees(design, slope)
    if not wanted <= present:
        return 0.0
    return math.prod(
        math.comb(present[base], wanted[base]) * _mean_of(design, *base) ** spare
        for base, spare in (present - wanted).items()
    )


def _degrees(design: Design, product: Slope) -> Counter[tuple[Variable, int]]:
    """A whole power of a covariate that is in the model, such as I(x^2), counts as so many of that."""
    degrees = Counter[tuple[Variable, int]]()
    plain = {
        covariate.expression.value: covariate
        for covariate in design.coding.binding.covariates
        if covariate.expression.head == "column"
    }
    for variable, number in product:
        expression, inputs = variable.expression, variable.expression.inputs()
        if (
            expression.head == "I"
            and len(set(inputs)) == 1
            and inputs[0] in plain
            and not expression.needs_whole_column()
        ):
            probes = np.array([2.0, -3.0])
            with np.errstate(all="ignore"):
                values = evaluate(expression, {inputs[0]: probes}, {})
            if power := next((k for k in range(1, _HIGHEST_POWER) if np.array_equal(values, probes**k)), 0):
                degrees[plain[inputs[0]], 0] += power
                continue
        degrees[variable, number] += 1
    return degrees


def _mean_of(design: Design, variable: Variable, power: int) -> float:
    """A covariate's value with its columns of data at their means."""
    if design.rows is not None:
        means = {name: np.array([mean]) for name, mean in design.rows.covariate_means.items()}
        return float(evaluate(variable.expression, means, dict(design.learned)).reshape(-1)[power])
    # Without the rows, the mean is that of its column; or of its columns for the levels of a factor.
    fixed, ones = design.traits[0].fixed, design.traits[0].ones
    by_term: dict[Product, list[int]] = {}
    for index, column in enumerate(fixed.columns):
        if column.covariates == ((variable, power),):
            by_term.setdefault(column.term, []).append(index)
    for places in by_term.values():
        if len(places) == math.prod(
            len(design.coding.levels[name]) for name, _ in fixed.columns[places[0]].levels
        ):
            return float((fixed.raw[:, places].T @ ones / (ones @ ones) + fixed.centres[places]).sum())
    raise _needs_rows(variable)


def _needs_rows(variable: Variable) -> MethodError:
    return MethodError(
        f"To hold {variable.name} at its mean needs the single rows. Declare the model on a DataFrame."
    )


def _on_kept(design: Design, rows: Array) -> tuple[Array, Array]:
    """Rows over all coded columns, trait after trait: their weights on the coefficients, and gaps."""
    weights = linalg.block_diag(*(rows[:, trait.fixed.kept] for trait in design.traits))
    return weights, linalg.block_diag(*(estimability_gaps(trait, rows) for trait in design.traits))


def hypothesis_of(design: Design, name: str) -> tuple[Array, list[str]]:
    """Independent rows whose products with the named coefficients are 0 if the term has no effect.

    They are the contrasts of its marginal means with those of its first levels. The texts are cautions.
    """
    formula, covariates = design.formula, design.coding.binding.covariates
    term = next(each for each in formula.fixed if is_same_name(term_name(each), name))
    factors = [part for part in term if part not in covariates]
    contrasts = [np.eye(len(design.coding.levels[part.expression.value])) for part in factors]
    contrasts = [
        unit[1:] - unit[0] if _has_margin(design, term, part) else unit
        for unit, part in zip(contrasts, factors, strict=True)
    ]
    slopes = dict.fromkeys(
        column.covariates for column in design.traits[0].fixed.columns if column.term == term
    )
    names = [part.expression.value for part in factors]
    # The test of a nested factor compares its levels within a parent, and those contrasts need no average.
    parents = {child: outer for child, outer in parents_of_factors(design).items() if child not in names}
    grids = (_grid_rows(design, names, each, parents) for each in slopes)
    product: Array = np.ones((1, 1))
    for contrast in contrasts:
        product = np.kron(product, contrast)
    rows = [product @ grid for grid in grids]
    weights, gaps = _on_kept(design, np.vstack(rows)) if rows else (np.empty((0, 0)), np.empty((0, 0)))
    cautions, count = [], len(weights)
    if gaps.any():
        weights = linalg.null_space(gaps.T, rcond=1e-9).T @ weights
        cautions.append(
            f"Only {len(weights)} of the {count} contrasts of {name} are estimable, as with empty cells, and "
            "the test is of those."
        )
    if not len(weights):
        raise MethodError(
            f"No contrast of the marginal means of {name} is estimable: the other fixed terms span it, or "
            "an interaction has empty cells. Simplify the fixed part."
        )
    return weights, cautions


def _has_margin(design: Design, term: Product, factor: Variable) -> bool:
    """Whether the model holds the term without this factor. If not, its levels are tested against 0."""
    margin, covariates = set(term) - {factor}, set(design.coding.binding.covariates)
    return (not margin and design.fixed.has_constant) or any(
        margin <= set(other) and factor not in other and covariates & set(other) == covariates & margin
        for other in design.formula.fixed
    )


def with_notes(table: pd.DataFrame, notes: Array) -> pd.DataFrame:
    """The table with a `note`, and without numbers in the rows that the data cannot estimate."""
    table = table.astype(float)
    table.loc[notes != ""] = np.nan
    return table.assign(note=notes)


def estimability_cautions(table: pd.DataFrame) -> list[BvcWarning]:
    """About the rows that `with_notes` has emptied."""
    causes = {
        NOT_ESTIMABLE: "a combination of levels has no rows, or factors are confounded. Those rows are "
        "empty. Name all the factors of the interaction, or simplify the fixed part.",
        SEPARATED: "the fixed part predicts some rows perfectly, so the estimate runs off to infinity. "
        "Those rows are empty. The posterior keeps them finite.",
    }
    lacking = {note: table.index[table["note"] == note].get_level_values(-1) for note in causes}
    return [
        EstimateWarning(f"The data cannot estimate {listing(labels, 6)}: {causes[note]}")
        for note, labels in lacking.items()
        if len(labels)
    ]
