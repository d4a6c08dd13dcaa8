"""Slow definitions on N x N matrices, and random unbalanced layouts. Nothing here uses bvc's algebra."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, stats

import bvc

# name: (fixed part, random terms, restricted)
SHAPES = {
    "one_way": ("1", ["a"], False),
    "nested": ("1", ["a", "a:b"], False),
    "three_stages": ("1", ["a", "a:b", "a:b:c"], False),
    "crossed": ("1", ["a", "b"], False),
    "interaction": ("1", ["a", "b", "a:b"], False),
    "three_crossed": ("1", ["a", "b", "c"], False),
    "partly_nested": ("1", ["a", "a:b", "c"], False),
    "covariates": ("1 + x + w", ["a", "b"], False),
    "one_way_covariates": ("1 + x + w", ["a"], False),
    "fixed_factor": ("1 + f", ["a", "b", "a:b"], False),
    "slopes": ("1 + f + x + f:x", ["a", "a:b"], False),
    "no_intercept": ("0 + x", ["a", "b"], False),
    "no_fixed": ("0", ["a", "a:b"], False),
    "mixed": ("1 + f", ["a", "f:a"], False),
    "restricted": ("1 + f", ["a", "f:a"], True),
    "restricted_crossed": ("1 + f + x", ["a", "b", "f:a", "f:b"], True),
    "restricted_nested": ("1 + f", ["a", "f:a", "a:c", "f:a:c"], True),
    "restricted_twice": ("1 + f + g", ["a", "f:a", "g:a", "f:g:a"], True),
}


def indicators(data, term):
    codes = data.groupby(term.split(":")).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes]


def projector(*blocks):
    basis = linalg.orth(np.hstack(blocks), rcond=1e-10) if sum(b.shape[1] for b in blocks) else blocks[0]
    return basis @ basis.T


@dataclass
class Dense:
    """A model as matrices."""

    data: pd.DataFrame
    fixed: str
    terms: list
    restricted: bool = False

    def __post_init__(self):
        data, columns = self.data, [np.empty((len(self.data), 0))]
        for part in self.fixed.split(" + "):
            if part == "1":
                columns.append(np.ones((len(data), 1)))
            elif part in ("x", "w"):
                columns.append(data[[part]].to_numpy())
            elif part != "0":
                dummies = indicators(data, part[0])[:, 1:]
                columns.append(dummies * data[["x"]].to_numpy() if part.endswith(":x") else dummies)
        self.X, self.n = np.hstack(columns), len(data)
        self.Z = [indicators(data, term) for term in self.terms]
        self.patterns = [*map(self._pattern, self.terms), np.eye(self.n)]

    def _pattern(self, term):
        matrix, names = np.ones((self.n, self.n)), term.split(":")
        for name in names:
            same = indicators(self.data, name) @ indicators(self.data, name).T
            rest = ":".join(other for other in names if other != name)
            centred = self.restricted and name in self.fixed.split(" + ") and rest in self.terms
            matrix = matrix * (same - centred / self.data[name].nunique())
        return matrix

    @property
    def y(self):
        return self.data["y"].to_numpy()

    @property
    def formula(self):
        return f"y ~ {self.fixed}" + "".join(f" + (1|{term})" for term in self.terms)

    def model(self, y=None):
        data = self.data if y is None else self.data.assign(y=y)
        return bvc.Model(self.formula, data, restricted=self.restricted)

    def V(self, variances):
        return np.tensordot(variances, self.patterns, axes=1)

    def R(self, variances):
        inverse = np.linalg.inv(self.V(variances))
        weighted = inverse @ self.X
        return inverse - weighted @ np.linalg.solve(self.X.T @ weighted, weighted.T)

    def loglik(self, variances, restricted=True):
        V = self.V(variances)
        value = np.linalg.slogdet(V)[1] + self.y @ self.R(variances) @ self.y + self.n * np.log(2 * np.pi)
        if restricted:
            value += np.linalg.slogdet(self.X.T @ np.linalg.solve(V, self.X))[1] - self.X.shape[1] * np.log(
                2 * np.pi
            )
        return -value / 2

    def traces(self, matrix):
        products = [matrix @ pattern for pattern in self.patterns]
        return np.array([[np.sum(p * q.T) for p in products] for q in products])

    def simulate(self, variances, rng):
        noise = np.linalg.cholesky(self.V(variances)) @ rng.standard_normal(self.n)
        return self.X @ rng.normal(size=self.X.shape[1]) + noise

    def estimators(self, forms):
        """The matrix of each component's estimator, from the forms of a moment method."""
        coefficients = np.array([[np.sum(form * pattern) for pattern in self.patterns] for form in forms])
        return np.tensordot(np.linalg.inv(coefficients), forms, axes=1)


def layout(shape, seed, *, keep=0.75, counts=(1, 3), variances=None):
    """A random layout of a named shape: `keep` of the cells are filled, with `counts` rows each."""
    fixed, terms, restricted = SHAPES[shape]
    rng = np.random.default_rng(seed)
    sizes = {
        "a": int(rng.integers(4, 7)),
        "b": int(rng.integers(3, 5)),
        "c": 2 + ("c" in terms),
        "f": 3,
        "g": 2,
    }
    names = [name for name in sizes if name in fixed or any(name in term.split(":") for term in terms)]
    cells = pd.DataFrame(itertools.product(*(range(sizes[name]) for name in names)), columns=names)
    if len(names) > 1:
        cells = cells[rng.random(len(cells)) < keep]
    repeats = rng.integers(
        counts[0], counts[1] + 1 + 3 * (len(names) == 1 and counts[0] < counts[1]), len(cells)
    )
    data = cells.loc[cells.index.repeat(repeats)].reset_index(drop=True)
    data["x"], data["w"] = rng.normal(2, 1, len(data)), rng.normal(size=sizes["a"])[data["a"]]
    data[names] = "L" + data[names].astype(str)
    dense = Dense(data.sample(frac=1, random_state=seed).reset_index(drop=True), fixed, terms, restricted)
    truth = np.append(rng.choice([0.1, 1.0, 4.0], len(terms)), 1.0) if variances is None else variances
    dense.data["y"] = dense.simulate(truth, rng)
    return dense


def integrate(dense, log_prior, points=61):
    """The posterior on a grid of log variances, by the midpoint rule. Returns (axes, variances, weights).

    The residual's axis is integrated at fixed ratios, so each ratio needs one eigendecomposition only.
    """
    count = len(dense.terms)
    contrasts = linalg.null_space(dense.X.T) if dense.X.size else np.eye(dense.n)
    y, patterns = contrasts.T @ dense.y, [contrasts.T @ pattern @ contrasts for pattern in dense.patterns]
    log_ratios = np.sinh(np.linspace(-3.3, 2.9, points)) * 1.6
    widths = np.gradient(log_ratios)
    residuals = y @ y / len(y) * np.exp(np.linspace(-7, 2.5, 160))
    variances, logs = [], []
    for cell in itertools.product(range(points), repeat=count):
        ratios = np.append(np.exp(log_ratios[list(cell)]), 1.0)
        root = np.linalg.cholesky(np.tensordot(ratios, patterns, axes=1))
        squares = np.sum(linalg.solve_triangular(root, y, lower=True) ** 2)
        s = np.outer(residuals, ratios)
        likelihood = -np.log(np.diag(root)).sum() - len(y) / 2 * np.log(residuals) - squares / (2 * residuals)
        logs.append(likelihood + log_prior(s) + np.log(s).sum(axis=1) + np.log(widths[list(cell)]).sum())
        variances.append(s)
    logs = np.concatenate(logs)
    weights = np.exp(logs - logs.max())
    return np.vstack(variances), weights / weights.sum()


def assert_matches_grid(post, variances, weights):
    """Compare smooth, bounded functions of each variance, which the grid integrates accurately."""
    for index, name in enumerate(post.components):
        draws = post.draws("variance", name)
        for cut in np.quantile(draws, [0.1, 0.5, 0.9]):
            expected = weights @ (variances[:, index] / (variances[:, index] + cut))
            assert_mean(draws / (draws + cut), expected, slack=3e-4, label=name)


def effective_size(values):
    """By batch means, so that no part of bvc or ArviZ judges itself."""
    length = max(values.shape[1] // 25, 1)
    means = values[:, : values.shape[1] // length * length].reshape(-1, length).mean(axis=1)
    return min(values.size, len(means) * values.var() / means.var(ddof=1))


def assert_mean(values, expected, slack=0.0, label=""):
    """Within 4.5 Monte Carlo standard errors, plus the reference's own `slack`."""
    error = values.std() / np.sqrt(effective_size(values))
    assert abs(values.mean() - expected) <= 4.5 * error + slack, (label, values.mean(), expected, error)


def assert_rate(hits, probability):
    """A count of independent events, against its binomial law at the same 4.5 standard errors."""
    assert stats.binomtest(int(np.sum(hits)), len(hits), probability).pvalue > 7e-6, (
        np.mean(hits),
        probability,
    )
