"""Whether the data can support the model."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.sparse.linalg import LinearOperator

from bvc._design.assembly.fixed_part import LARGE_FROM
from bvc._design.overlap import free_columns
from bvc._design.patterns import pattern_products
from bvc._design.record import Design
from bvc._design.rows.cells import SMALLEST_VALUE, Cells
from bvc._design.terms import Term
from bvc._support.arrays import Array, dense
from bvc._support.errors import BvcWarning, DataError, DataWarning, listing
from bvc._support.residuals import DENSE_WORK, iterated_fit

# With the residual SD below this fraction of the total, float64 cannot separate it from rounding.
SMALLEST_RESIDUAL = 1e-7
# An instrument that always repeats itself has no more steps than this across the range of the data.
_MOST_STEPS = 1e4


def refuse_constant_response(name: str, cells: Cells, exactly: bool = True) -> None:
    """Refuse a response that is too small to square, or is constant; unless `exactly`, but for rounding."""
    means, within = cells.means[:, -1], np.abs(cells.within[:, -1]).max(initial=0.0)
    size = abs(cells.shift[-1]) + np.abs(means).max() + within
    if 0 < size < SMALLEST_VALUE:
        raise DataError(f"The values of {name} are below {SMALLEST_VALUE:g}. Use smaller units.")
    if np.ptp(means) + within <= (0.0 if exactly else 1e-20 * size):
        raise DataError(f"The response {name} is constant, so there is no variation to split.")


def response_scale(
    name: str, cells: Cells, n: int, rank: int, ols: Array, squares: float
) -> tuple[float, float]:
    """The response's SD after the fixed effects, and the size of its rounding. Refuses an exact fit."""
    scale = float(np.sqrt(squares / max(n - rank, 1)))
    rounding = float(np.finfo(float).eps * (abs(cells.shift[-1]) + np.abs(cells.means[:, -1]).max()))
    if n <= rank or scale <= max(2 * rounding, 1e-13 * float(np.linalg.norm(ols)) / np.sqrt(n)):
        raise DataError(
            f"There is no residual variation: the fixed part fits {name} exactly, to within rounding. "
            "Remove fixed terms, or check that the response is not computed from them."
        )
    return scale, rounding


def refuse_too_few_levels(design: Design) -> None:
    """Refuse a column that the fixed part absorbs, and a covariance matrix that its levels cannot fill."""
    for term, free in zip(design.terms, free_columns(design), strict=True):
        if free.min() <= 0:
            fitted = f"a mean for each of its {term.size} levels"
            fitted = fitted if term.is_intercept else "that effect for each level that has it"
            remedy = "; if a fixed factor is nested in it, use restricted=True (--restricted)"
            raise DataError(
                f"The random term {term.within.names[free.argmin()]} is absorbed by the fixed part, which "
                f"already fits {fitted}. Remove it from one side of the model"
                f"{remedy * (design.has_mean_squares and not design.restricted)}."
            )
        if term.within.is_correlated and free.max() < len(free):
            raise DataError(
                f"The term {term.name} has {len(term.within.parameters(term.name))} variances and "
                f"covariances among {len(free)} effects, which is more than its {len(term.recorded)} levels "
                f"can bear: that takes at least {len(term.recorded) - free.max() + len(free)} levels. Write "
                "|| in place of |, or use fewer effects."
            )


def residual_guess(design: Design, rounding: float) -> float:
    """A rough residual variance; 0 if coarse readings fit the model exactly. Refuses any other exact fit.

    `rounding` is the size of the rounding error in one scaled observation.
    """
    floor = max(rounding, SMALLEST_RESIDUAL) ** 2
    if design.residual.pure_df and design.residual.pure_ss / design.residual.pure_df > floor:
        return design.residual.pure_ss / design.residual.pure_df
    finest = [design.terms[index] for index in design.finest()]
    rank = design.fixed.rank + sum(term.size - design.fixed.has_constant for term in finest)
    guess = (design.residual.pure_ss + _lack_of_fit(design, finest)) / max(design.n - rank, 1)
    if guess <= floor:
        if (design.residual.pure_df or design.n > rank) and _could_be_coarse_readings(design):
            return 0.0
        raise DataError(
            f"There is no residual variation: the terms of the model fit {design.formula.response.name} "
            f"exactly, or to within {SMALLEST_RESIDUAL:g} of its spread. Remove the finest term, or check "
            "for duplicated rows and for readings that were rounded too coarsely."
        )
    return guess


def _could_be_coarse_readings(design: Design) -> bool:
    """Whether an exact fit can come from readings with few digits, and not from a computed response."""
    if design.coding.binding.covariates or design.formula.response.expression.head != "column":
        return False
    means = design.shift + design.scale * design.response() / design.ones
    step = 10.0 ** np.floor(np.log10(np.ptp(means) / _MOST_STEPS))
    if np.abs(means / step - np.round(means / step)).max() > 1e-5:
        return False
    labels = [factor.labels[factor.codes] for factor in design.factors.values()]
    numbered = np.column_stack([np.ones(len(means)), *(each for each in labels if each.dtype.kind in "iuf")])
    if len(means) <= numbered.shape[1]:
        return True
    from_labels = numbered @ np.linalg.lstsq(numbered.astype(float), means, rcond=None)[0]
    return bool(np.abs(means - from_labels).max() > step / 10)


def _lack_of_fit(design: Design, terms: list[Term]) -> float:
    """The least-squares residual of the reduced rows, with all effects taken as fixed."""
    blocks = [design.fixed.basis, *(term.incidence for term in terms)]
    lengths = [np.ones(design.fixed.rank), *(np.sqrt(term.counts) for term in terms)]
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    y, scaling = design.y, 1 / np.concatenate(lengths)
    if len(y) * float(edges[-1]) ** 2 <= DENSE_WORK:
        matrix = np.hstack([dense(block) for block in blocks]) * scaling
        residual = y - matrix @ np.linalg.lstsq(matrix, y, rcond=1e-11)[0]
        return float(residual @ residual)

    def fitted(coefficients: Array) -> Array:
        parts = np.split(coefficients * scaling, edges[1:-1])
        total = blocks[0] @ parts[0]
        for block, part in zip(blocks[1:], parts[1:], strict=True):
            total += block @ part
        return total

    def totals(vector: Array) -> Array:
        return scaling * np.concatenate([blocks[0].T @ vector, *(term.totals @ vector for term in terms)])

    operator = LinearOperator((len(y), edges[-1]), matvec=fitted, rmatvec=totals, dtype=float)
    return iterated_fit(operator, y)[1] ** 2


def dependent_parameters(design: Design, count: int) -> Array:
    """Of the first parameters, those whose patterns in V are linearly dependent once X is removed.

    Matrices are dependent just when their products with a few vectors in general position are.
    """
    if not count:
        return np.empty(0, dtype=int)
    fixed, rng, images = design.fixed, np.random.default_rng(0), []
    spare = max(len(design.y) - fixed.rank, 1)
    for _ in range(min(2 + 4 * count // spare, spare) + len(design.traits) - 1):
        vector = rng.standard_normal(len(design.y))
        products = pattern_products(design, vector - fixed.basis @ fixed.least_squares(vector))
        products = (products @ design.full_mixing if design.has_restricted_terms else products)[:, :count]
        images.append(np.linalg.qr(products - fixed.basis @ fixed.least_squares(products), mode="r"))
    lengths = np.linalg.norm(products, axis=0)
    lengths[lengths == 0] = 1.0
    _, strengths, directions = np.linalg.svd(np.vstack([*images, np.zeros((count, count))]) / lengths, False)
    # What is not identified among the working parameters, in terms of the formula's; each on a common scale.
    to_formula = design.to_formula[:count, :count] / lengths
    null = to_formula @ directions[strengths < 1e-9].T / np.linalg.norm(to_formula, axis=1)[:, None]
    return np.flatnonzero(np.linalg.norm(null, axis=1) > 1e-6)


def confounded_components(design: Design) -> tuple[str, ...]:
    """Random intercepts that only a prior can tell apart. That takes three, or two and a fixed term."""
    count, cells = len(design.terms), len(design.counts)
    if count < (3 if design.fixed.is_mean_only else 2) or cells * (design.fixed.rank + count) > 2e5:
        return ()
    return tuple(design.terms[index].name for index in dependent_parameters(design, count))


def design_cautions(design: Design) -> list[BvcWarning]:
    """What the user should know of the design. Refuses a column that rounding hides altogether."""
    messages = []
    aliased = [column.name for column in np.delete(np.array(design.fixed.columns), design.fixed.kept)]
    if hidden := [name for name in design.fixed.imprecise if name in aliased]:
        raise DataError(
            f"Rounding hides {listing(hidden)}: the values are very large for their spread. Subtract a "
            "typical value from each covariate, as center() does."
        )
    if aliased:
        messages.append(
            f"The fixed part is rank deficient, so {len(aliased)} column(s) were dropped: "
            f"{listing(aliased)}. The variance components are not affected."
        )
    if design.fixed.imprecise:
        messages.append(
            f"Rounding spoils {listing(design.fixed.imprecise)}: the values are very large for "
            "their spread, so the results may be wrong. Subtract a typical value from each covariate, as "
            "center() does."
        )
    if design.residual.is_zero:
        messages.append(
            f"The terms fit {design.formula.response.name} exactly, so the residual variance is estimated as "
            "0. That shows only that the noise is smaller than the last digit recorded, not that there is "
            "none: a step of d hides an SD of about 0.29 d. Only moment methods, such as henderson3, apply."
        )
    elif design.n * np.finfo(float).eps > 0.02 * design.residual.guess and (
        len(design.terms) > 1 or design.fixed.rank > LARGE_FROM
    ):
        messages.append(
            f"The residual SD is only about {np.sqrt(design.residual.guess):.0e} of the total, so rounding "
            "can reach the leading digits of REML and of the posterior. Check them against henderson3."
        )
    if design.confounded:
        messages.append(
            f"These data cannot tell apart the variances of {listing(design.confounded)}. Only the prior "
            "splits their sum. Remove one of these terms."
        )
    return [DataWarning(text) for text in messages]


def crossed_pairs(design: Design) -> list[tuple[Term, Term]]:
    """Pairs of one-factor terms in which neither is nested in the other."""
    names = [term.name for term in design.terms]
    singles = [
        names.index(name)
        for name in dict.fromkeys(names)
        if len(design.terms[names.index(name)].factors) == 1 and not design.terms[names.index(name)].related
    ]
    return [
        (design.terms[j], design.terms[k])
        for j, k in itertools.combinations(singles, 2)
        if not (design.nested[j, k] or design.nested[k, j])
    ]
