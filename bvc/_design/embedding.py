"""Whether one model is a special case of another, and which values of the parameters make it so.

The formulas' words cannot settle that: (1|g) + (1|g:f) lies within (0 + f|g). So the simpler model's patterns
in V are written in terms of the fuller one's, from their products with a few vectors in general position.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bvc._design.assembly.fixed_part import indicator_columns
from bvc._design.formula.parts import Variable
from bvc._design.record import Design
from bvc._design.rows.observations import RowTerms, observed_rows
from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array, dense, group_rows, side_by_side
from bvc._support.covariances import triangle_of
from bvc._support.errors import MethodError, listing
from bvc._support.residuals import residual_and_rank

_PROBES = 4
_ROUNDING = 1e-7
_STAND_INS = 3  # for each cell


@dataclass(frozen=True, eq=False)
class Embedding:
    """`matrix` takes the simpler design's parameters to those at which the fuller one has the same V."""

    matrix: Array
    has_same_fixed_part: bool


def embedding(fuller: Design, simpler: Design) -> Embedding:
    """Refuses models that are not on the same data, or of which the second does not lie within the first."""
    _refuse_other_data(fuller, simpler)
    rng, is_real = np.random.default_rng(0), fuller.rows is not None and simpler.rows is not None
    rows, has = _rows_of_both(fuller, simpler)
    _refuse_other_fixed_part(fuller, simpler, rows, has, is_real)

    triangles, count = [], len(fuller.parameters)
    for _ in range(_PROBES):
        vector = rng.standard_normal(has.shape) * has
        both = zip((fuller, simpler), rows, strict=True)
        triangles.append(triangle_of(np.hstack([_products(*model, vector, is_real)[has] for model in both])))
    stacked = np.vstack(triangles)
    if is_real and fuller.parameters.is_residual_known and simpler.parameters.is_residual_known:
        stacked = np.vstack([stacked, _known_to_known(fuller.parameters, simpler.parameters, stacked)])
    lengths = np.linalg.norm(stacked, axis=0)
    patterns, wanted = np.hsplit(stacked / np.where(lengths > 0, lengths, 1.0), [count])
    weights = np.linalg.lstsq(patterns, wanted, rcond=None)[0]
    is_missed = np.linalg.norm(patterns @ weights - wanted, axis=0) > _ROUNDING
    matrix = np.where(np.abs(weights) > 1e-13, weights, 0.0) * lengths[count:] / lengths[:count, None]
    if not is_real:
        matrix = np.linalg.solve(fuller.to_formula, matrix @ simpler.to_formula)
    matrix *= simpler.parameters.unit / fuller.parameters.unit
    _refuse_other_variances(fuller, simpler, matrix, is_missed)
    return Embedding(matrix, fuller.fixed.rank == simpler.fixed.rank)


def _known_to_known(fuller: Parameters, simpler: Parameters, stacked: Array) -> Array:
    """One more equation: a known residual stands for the other, though a term of single rows looks alike."""
    fuller_known, simpler_known = (each.unit * (each.known_residual or 1.0) for each in (fuller, simpler))
    equation = np.append(
        fuller.only(fuller.residual), simpler.only(simpler.residual) * fuller_known / simpler_known
    )
    return equation * np.linalg.norm(stacked[:, fuller.residual])


def held_coefficients(fuller: Design, simpler: Design) -> tuple[Array, Array]:
    """Independent rows over the fuller model's named coefficients, and their values under the simpler one."""
    rows, has = _rows_of_both(fuller, simpler)
    offsets = [np.zeros(has.shape[1]) if each.offset is None else each.offset for each in rows]
    weights, claimed = [], []
    for is_observed, *traits in zip(has, fuller.traits, simpler.traits, strict=True):
        # On the bases, which are well conditioned whatever the covariates' origins.
        basis, wanted = (
            each.matrix[is_observed][:, trait.fixed.kept] @ trait.fixed.to_raw
            for each, trait in zip(rows, traits, strict=True)
        )
        gap = (offsets[1] - offsets[0])[is_observed]
        right = np.column_stack([dense(basis.T @ wanted), basis.T @ gap])
        images = np.linalg.solve(dense(basis.T @ basis), right)
        normals = np.linalg.qr(images[:, :-1], mode="complete")[0][:, wanted.shape[1] :]
        weights.append(np.linalg.solve(dense(traits[0].fixed.to_raw).T, normals).T)
        claimed.append(normals.T @ images[:, -1])
    return linalg.block_diag(*weights), np.concatenate(claimed)


def _rows_of_both(fuller: Design, simpler: Design) -> tuple[tuple[RowTerms, RowTerms], Array]:
    """The same rows in each model's terms, and which of them have each trait."""
    if fuller.rows is not None and simpler.rows is not None:
        return (observed_rows(fuller), observed_rows(simpler)), fuller.rows.has_trait.T
    rows = _stand_in_rows(fuller, simpler, np.random.default_rng(1))
    return rows, np.ones((len(fuller.traits), rows[0].matrix.shape[0]), dtype=bool)


def _not_nested(reason: str) -> MethodError:
    return MethodError(
        f"The simpler model is not a special case of this one: {reason}. If it is the other way round, call "
        "test_against on the other model. If neither lies within the other, test each against a model that "
        "holds both."
    )


def _refuse_other_data(fuller: Design, simpler: Design) -> None:
    if fuller.formula.family != simpler.formula.family:
        raise MethodError("The two models must have the same family and link, and these differ.")
    counts = [f"{design.counts.sum():,.0f}" for design in (fuller, simpler)]
    if counts[0] != counts[1]:
        raise MethodError(
            f"The two models must use the same rows, but this one has {counts[0]} and the simpler one "
            f"{counts[1]}. If a column that only one of them uses has gaps, drop those rows before you "
            "declare either."
        )
    if fuller.rows is not None and simpler.rows is not None:
        is_same = np.array_equal(fuller.rows.response, simpler.rows.response, equal_nan=True)
        is_same = is_same and np.array_equal(fuller.rows.trials, simpler.rows.trials)  # type: ignore[arg-type]
    elif _row_measures(fuller) != _row_measures(simpler):
        raise MethodError(
            "Models that hold only cell summaries can be compared only if they have the same offsets and "
            "weights. Declare both on a DataFrame or a file of rows."
        )
    else:
        is_same = fuller.formula.traits == simpler.formula.traits and _summaries_agree(fuller, simpler)
    if not is_same:
        raise MethodError(
            "The two models must have the same response, in the same rows and order, and these differ. "
            "Declare both on one table, with the same left side of the formula."
        )


def _row_measures(design: Design) -> tuple[object, ...]:
    return set(design.formula.offsets), design.formula.weights, design.formula.known_variance


def _summaries_agree(fuller: Design, simpler: Design) -> bool:
    """Whether the counts of the factors that both use agree, and each trait's mean and sum of squares."""
    for name in fuller.factors.keys() & simpler.factors.keys():
        first, second = (np.bincount(each.factors[name].codes, each.counts) for each in (fuller, simpler))
        if not np.array_equal(first, second):
            return False
    (means, spreads), (other_means, other_spreads) = _moments(fuller), _moments(simpler)
    slack = _ROUNDING * spreads + 1e-14 * np.abs(means)
    return bool(np.all(np.maximum(np.abs(means - other_means), np.abs(spreads - other_spreads)) <= slack))


def _moments(design: Design) -> Array:
    """Each trait's weighted mean and SD."""
    edges, moments = np.cumsum([len(trait.ones) for trait in design.traits])[:-1], []
    for trait, values in zip(design.traits, np.split(design.response(), edges), strict=True):
        count = trait.ones @ trait.ones
        mean = trait.ones @ values / count
        squares = ((values - mean * trait.ones) ** 2).sum() + design.residual.pure_ss
        moments.append((trait.shift + trait.scale * mean, trait.scale * np.sqrt(squares / count)))
    return np.array(moments).T


def _stand_in_rows(fuller: Design, simpler: Design, rng: np.random.Generator) -> tuple[RowTerms, RowTerms]:
    """Rows for designs that kept none: the real cells, with arbitrary covariates and weights.

    A model that lies within another at arbitrary values does so at the real ones too.
    """
    if lacking := [name for name in simpler.factors if name not in fuller.factors]:
        raise _not_nested(f"only the simpler one has the factor {listing(lacking)}")
    codes = {name: factor.codes.repeat(_STAND_INS) for name, factor in fuller.factors.items()}
    count, values = _STAND_INS * len(fuller.counts), dict[Variable, Array]()

    def rows_of(design: Design) -> RowTerms:
        coding, formula = design.coding, design.formula
        for variable in (*coding.binding.covariates, *formula.measures):
            values.setdefault(variable, rng.lognormal(size=count))
        _, plain = indicator_columns(coding, codes, count, design.fixed.contrasts)
        matrix = side_by_side([plain, coding.covariate_columns(codes, values, count)[1]])
        weights = next((values[each] for each in (formula.weights, formula.known_variance) if each), None)
        return RowTerms(codes, matrix, None, coding.slope_columns(codes, values, count)[1], weights)

    return rows_of(fuller), rows_of(simpler)


def _refuse_other_fixed_part(
    fuller: Design, simpler: Design, rows: tuple[RowTerms, RowTerms], has: Array, is_real: bool
) -> None:
    rng = np.random.default_rng(0)
    offsets = [np.zeros(has.shape[1]) if each.offset is None else each.offset for each in rows]
    for is_observed, *traits in zip(has, fuller.traits, simpler.traits, strict=True):
        basis, wanted = (each.matrix[is_observed] for each in rows)
        if is_real:  # the basis is well conditioned, whatever the covariates' origins
            basis, wanted = (
                matrix[:, trait.fixed.kept] @ trait.fixed.to_raw
                for matrix, trait in zip((basis, wanted), traits, strict=True)
            )
        for name, vector in (
            ("fixed part", wanted @ rng.standard_normal(wanted.shape[1])),
            ("offset", (offsets[1] - offsets[0])[is_observed]),
        ):
            if np.linalg.norm(residual_and_rank(basis, vector)[0]) > 10 * _ROUNDING * np.linalg.norm(vector):
                raise _not_nested(f"no values of this model's coefficients give its {name}")


def _products(design: Design, rows: RowTerms, vector: Array, is_working: bool) -> Array:
    """V_k times a vector (traits, rows), along a last axis; of the working parameters or the formula's."""
    parameters, composition, count = design.parameters, design.composition, vector.shape[1]
    units = np.eye(len(parameters))
    covariances, group = rows.residual_covariances(design, units)
    products = np.einsum("rpab,br->arp", covariances[group], vector)
    products /= 1.0 if rows.weights is None else rows.weights[:, None]
    if not is_working:
        products = products @ np.linalg.inv(design.to_formula)
    for index, term in enumerate(design.terms):
        sizes = [len(design.factors[name].labels) for name in term.factors]
        level, _ = group_rows([rows.codes[name] for name in term.factors], sizes, count)
        places, traits = design.variances_of(index), term.within.traits
        columns = np.tile(rows.columns_of(design, index), len(vector))
        if is_working and composition is not None and rows.slopes is not None:
            columns = np.column_stack([np.ones(count), rows.slopes - composition.shift])
            columns = columns @ composition.working[places].T
        totals = [
            np.bincount(level, column * vector[trait])
            for column, trait in zip(columns.T, traits, strict=True)
        ]
        if term.memberships is not None:
            totals = [term.memberships.T @ each for each in totals]
            totals = [term.by_group(term.related.times(each) if term.related else each) for each in totals]
        for place in range(places[0], places[0] + len(parameters.of_terms[index])):
            first, second = parameters.pairs[:, place] - places[0]
            for one, other in {(first, second), (second, first)}:
                products[traits[one], :, place] += columns[:, one] * totals[other][level]
    return products @ design.full_mixing if design.has_restricted_terms else products


def _refuse_other_variances(fuller: Design, simpler: Design, matrix: Array, is_missed: Array) -> None:
    """Every value that the simpler model allows must be one that the fuller model allows."""
    allowed, wanted, rng = fuller.parameters, simpler.parameters, np.random.default_rng(0)
    for place in np.flatnonzero(wanted.is_variance).tolist():
        places = wanted.matrix_at(place)
        for axis in rng.standard_normal((_PROBES, len(places))):
            point = np.zeros(len(wanted))
            point[places] = np.outer(axis, axis)
            image = matrix @ point
            least = min(np.linalg.eigvalsh(image[allowed.matrix_at(each)])[0] for each in allowed.components)
            is_missed[place] |= least < -10 * _ROUNDING * np.abs(image).max()
    if allowed.known_residual is not None:
        given = matrix[allowed.residual] * np.where(wanted.is_of_term, 1.0, wanted.known_residual or 1.0)
        expected = wanted.only(wanted.residual) * wanted.is_residual_known
        is_missed |= np.abs(given / allowed.known_residual - expected) > _ROUNDING
    if is_missed.any():
        names = listing(np.array(wanted.names)[is_missed], 4)
        raise _not_nested(f"no values of this model's variances give its {names}")
