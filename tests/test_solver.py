"""The sparse solver against dense linear algebra, on patterns that no formula gives yet too."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from bvc import _solver
from bvc._solver import ordering


def pedigree(rng, size):
    """The root of a pedigree's inverse relationship matrix: each animal less half of each parent."""
    root = np.eye(size)
    for animal in range(10, size):
        root[animal, rng.choice(animal, 2, replace=False)] = -0.5
    return root


def slopes(rng, size):
    """Rows that meet a level's intercept and slope, and two columns that are common to all."""
    rows, level = np.zeros((3 * size, size)), 2 * rng.integers(size // 2 - 1, size=3 * size)
    for column, values in ((level, 1.0), (level + 1, rng.normal(size=len(rows)))):
        rows[np.arange(len(rows)), column] = values
    rows[:, -2:] = rng.normal(size=(len(rows), 2))
    return rows


def scattered(rng, size):
    return rng.normal(size=(2 * size, size)) * (rng.random((2 * size, size)) < 2.5 / size)


class Case:
    def __init__(self, make, seed, size=90):
        self.rng = rng = np.random.default_rng(seed)
        self.parts = [rows.T @ rows for rows in (make(rng, size), make(rng, size), np.eye(size))]
        self.variance_of = rng.integers(-1, 3, size)
        entries = [sparse.coo_array(np.tril(part)) for part in self.parts]
        arrays = [
            np.concatenate([getattr(each, name) for each in entries]) for name in ("row", "col", "data")
        ]
        starts = np.cumsum([0, *(each.nnz for each in entries)])
        self.analysis = _solver.analyse(starts, *arrays, self.variance_of, limit=size)
        self.coefficients, self.variances = rng.lognormal(size=(2, 3))

    def matrix(self, coefficients, variances):
        return np.tensordot(coefficients, self.parts, 1) + np.diag(
            np.append(1 / variances, 0)[self.variance_of]
        )

    def log_determinant(self, coefficients, variances):
        logs = np.log(variances)[self.variance_of[self.variance_of >= 0]].sum()
        return np.linalg.slogdet(self.matrix(coefficients, variances))[1] + logs

    def gradient(self, coefficients, variances):
        inverse = np.linalg.inv(self.matrix(coefficients, variances))
        own = [
            (1 / v - np.diag(inverse)[self.variance_of == k] / v**2).sum() for k, v in enumerate(variances)
        ]
        return np.array([*(np.vdot(inverse, part) for part in self.parts), *own])


@pytest.fixture(params=[pedigree, slopes, scattered])
def case(request, each_optimisation):
    return Case(request.param, 1)


def test_the_determinant_solves_and_inverse(case):
    given = (case.coefficients, case.variances)
    factor, matrix = _solver.Factorisation(case.analysis, *given), case.matrix(*given)
    right = case.rng.normal(size=(len(matrix), 3))
    assert factor.log_determinant == pytest.approx(case.log_determinant(*given), rel=1e-12)
    assert_allclose(factor.solve(right), np.linalg.solve(matrix, right), rtol=1e-9, atol=1e-12)
    rows = scattered(case.rng, len(matrix))
    assert_allclose(factor.inverse_forms(rows), np.diag(rows @ np.linalg.solve(matrix, rows.T)), rtol=1e-9)


def test_the_derivatives(case):
    point, direction = np.array([case.coefficients, case.variances]), case.rng.normal(size=(2, 3))
    factor = _solver.Factorisation(case.analysis, *point)
    assert_allclose(np.concatenate(factor.gradient), case.gradient(*point), rtol=1e-9)
    change = (case.gradient(*(point + 1e-6 * direction)) - case.gradient(*(point - 1e-6 * direction))) / 2e-6
    assert_allclose(np.hstack(factor.gradient_changes(*direction[:, None]))[0], change, rtol=1e-5)


def test_several_directions_do_not_disturb_each_other(case):
    point, directions = np.array([case.coefficients, case.variances]), case.rng.normal(size=(5, 2, 3))
    directions[1, 0] = directions[2, 1] = directions[3] = 0.0
    directions[4, 1] = [-1.0, 0.0, -1.0]
    found = _solver.Factorisation(case.analysis, *point).gradient_changes(*directions.swapaxes(0, 1))
    changes = [case.gradient(*(point + step)) - case.gradient(*(point - step)) for step in 1e-6 * directions]
    assert_allclose(np.hstack(found), np.array(changes) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("filled", [0.0, 0.1, 1.0])
def test_a_lower_product_is_the_product_without_its_upper_part(filled):
    rng = np.random.default_rng(0)
    left, right = (
        rng.integers(-2, 3, shape) * (rng.random(shape) < filled) for shape in [(40, 30), (30, 20)]
    )
    unsorted = sparse.csr_array(1.0 * right[:, ::-1])[:, np.arange(20)[::-1]]
    last_columns = rng.integers(20, size=40)
    product = _solver.lower_product(sparse.csr_array(1.0 * left), unsorted, last_columns)
    expected = (left @ right) * (np.arange(20) <= last_columns[:, None])
    assert_allclose(product.toarray(), expected, rtol=0)
    assert product.nnz == np.count_nonzero(expected)


def test_many_systems_and_their_noise(case):
    size, given = case.analysis.size, (case.coefficients, case.variances)
    inverse, right = np.linalg.inv(case.matrix(*given)), case.rng.normal(size=(size, size))
    repeated = [np.tile(values, (size, 1)) for values in given]
    determinants, squares, solutions, noise = _solver.solve_many(
        case.analysis, *repeated, right, np.eye(size)
    )
    assert_allclose(determinants, case.log_determinant(*given))
    assert_allclose(squares, np.diag(right @ inverse @ right.T))
    assert_allclose(solutions, right @ inverse, atol=1e-11)
    assert_allclose(noise.T @ noise, inverse, atol=1e-11)


def test_a_matrix_that_is_not_positive_is_refused(case):
    with pytest.raises(np.linalg.LinAlgError):
        _solver.Factorisation(case.analysis, case.coefficients * [1, 1, -50], case.variances)


def test_a_tree_has_no_fill_and_a_crossing_gets_a_tail():
    rng, size = np.random.default_rng(0), 3000
    label, children = rng.permutation(size), np.arange(1, size)
    links = (label[children], label[rng.integers(children)], np.ones(size - 1))
    tree = _solver.analyse(np.array([0, size - 1]), *links, np.zeros(size, int), limit=10)
    assert (tree.head, len(tree.pattern.rows)) == (size, 2 * size - 1)
    links = (*rng.integers(size, size=(2, 3 * size)), np.ones(3 * size))
    crossing = _solver.analyse(np.array([0, 3 * size]), *links, np.zeros(size, int), limit=size)
    assert size / 5 < size - crossing.head < size / 2


def test_the_estimate_of_the_tail_is_low_and_is_zero_unless_the_links_are_random():
    rng, size = np.random.default_rng(0), 2400
    for degree in (14, 40, 120):
        rows, columns = rng.integers(size, size=(2, size * degree // 2))
        links = (np.array([0, len(rows)]), rows, columns, np.ones(len(rows)), np.zeros(size, int))
        assert size / 8 < ordering.unavoidable_tail(size, rows, columns) < _solver.analyse(*links, size).width
    near = (rows + rng.integers(1, 60, len(rows))) % size
    in_sets = rows // 800 * 800 + columns % 800
    through_hubs = np.where(np.arange(len(rows)) % 2, columns % 300, rows // 40 * 40 + columns % 40)
    assert [ordering.unavoidable_tail(size, rows, each) for each in (near, in_sets, through_hubs)] == [0] * 3


def test_the_example_in_the_architecture_page():
    entries = np.array([0, 1, 2, 2, 2]), np.array([0, 1, 0, 1, 2]), np.array([2.0, 2, 2, 2, 4])
    analysis = _solver.analyse(np.array([0, 5]), *entries, np.array([0, 0, -1]), limit=3)
    factor = _solver.Factorisation(analysis, np.array([1 / 2]), np.array([3.0]))
    assert factor.log_determinant == pytest.approx(2 * np.log(4) + np.log(0.5))
    assert_allclose(factor.solve(np.array([[2.0], [7], [9]]))[:, 0], [-1.875, 1.875, 4.5])
    assert_allclose(factor.inverse_forms(np.eye(3)), [1.875, 1.875, 2])
    assert_allclose(factor.gradient[1], [0.25])
