"""Binomial and Poisson models from their definitions, with dense matrices and scipy's distributions."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import populations
from scipy import linalg, optimize, special, stats

import bvc

FOLDER = Path(__file__).parent / "reference" / "families"
CASES = json.loads((FOLDER / "cases.json").read_text())
ERRORS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
LINKS = {"logit": special.expit, "probit": stats.norm.cdf, "log": np.exp, "cloglog": stats.gumbel_l.cdf}
_DENSITIES = {
    "logit": lambda eta: special.expit(eta) * special.expit(-eta),
    "probit": lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
    "cloglog": lambda eta: np.exp(eta - np.exp(eta)),
}
SHAPES = (
    "one",
    "crossed",
    "slope",
    "uncorrelated",
    "lone_slope",
    "pedigree",
    "matrix",
    "low_rank",
    "overlay",
)


def case_model(name):
    return bvc.Model(
        CASES[name]["formula"], pd.read_csv(FOLDER / f"{name}.csv"), family=CASES[name]["family"]
    )


def arguments(link):
    return {"family": "poisson"} if link == "log" else {"family": "binomial", "link": link}


def log_mass(link, eta, y, n):
    return (
        stats.poisson.logpmf(y, np.exp(eta)) if link == "log" else stats.binom.logpmf(y, n, LINKS[link](eta))
    )


def draw(link, eta, n, rng):
    return rng.poisson(np.exp(eta)) if link == "log" else rng.binomial(n, LINKS[link](eta))


@dataclass
class Dense:
    """Each term is its names, its Z for each column, and K. A pair's name follows its two variances'."""

    link: str
    data: pd.DataFrame
    random: str
    terms: list
    related: dict = field(default_factory=dict)

    @property
    def X(self):
        return np.column_stack([np.ones(len(self.data)), self.data["x"]])

    def model(self, random=None, fixed="x"):
        response = "y" if self.link == "log" else "cbind(y, n - y)"
        formula = f"{response} ~ {fixed} + offset(o) + {random or self.random}"
        return bvc.Model(formula, self.data, related=self.related, **arguments(self.link))

    def matrices(self, values):
        """Each term's G, from variances and covariances by name."""
        return [
            np.array([[values[names[0]]]])
            if len(names) == 1
            else np.array([[values[names[0]], values[names[2]]], [values[names[2]], values[names[1]]]])
            for names, *_ in self.terms
        ]

    def root(self, values):
        """A, such that the random part of eta is A times standard normals."""
        blocks = []
        for G, (_, columns, K) in zip(self.matrices(values), self.terms, strict=True):
            sizes, vectors = linalg.eigh(np.kron(G, K))
            blocks.append(np.hstack(columns) @ (vectors * np.sqrt(sizes.clip(0))))
        return np.hstack(blocks)

    def working(self, eta):
        """Each row's score and working weight."""
        eta = np.minimum(eta, 6) if self.link == "cloglog" else eta  # a failure's chance must not underflow
        y, n, mean = self.data["y"].to_numpy(), self.data["n"].to_numpy(), LINKS[self.link](eta)
        if self.link == "log":
            return y - mean, mean
        failure = np.exp(-np.exp(eta)) if self.link == "cloglog" else LINKS[self.link](-eta)
        spread, slope = mean * failure, _DENSITIES[self.link](eta)
        return (y - n * mean) * slope / spread, n * slope**2 / spread

    def mode(self, values, beta):
        A, fixed = self.root(values), self.X @ beta + self.data["o"].to_numpy()
        b = np.zeros(A.shape[1])
        for _ in range(500):
            score, weights = self.working(fixed + A @ b)
            C = np.eye(len(b)) + A.T @ (weights[:, None] * A)
            step = np.linalg.solve(C, A.T @ score - b)
            b += step / max(1, np.abs(A @ step).max())
            if np.abs(step).max() < 1e-12:
                break
        return b, fixed + A @ b, C

    def laplace(self, values, beta):
        b, eta, C = self.mode(values, beta)
        return (
            log_mass(self.link, eta, self.data["y"], self.data["n"]).sum()
            - b @ b / 2
            - np.linalg.slogdet(C)[1] / 2
        )

    def quadrature(self, variance, beta):
        """The true log-likelihood of one scalar term, on a fine grid."""
        z, (Z,) = np.linspace(-9, 9, 3001), self.terms[0][1]
        eta = (self.X @ beta + self.data["o"].to_numpy())[:, None] + np.sqrt(variance) * Z.sum(axis=1)[
            :, None
        ] * z
        with np.errstate(divide="ignore"):
            rows = log_mass(self.link, eta, self.data[["y"]].to_numpy(), self.data[["n"]].to_numpy())
        by_level = (Z != 0).T @ np.maximum(rows, -1e4) + stats.norm.logpdf(z)
        return special.logsumexp(by_level, b=z[1] - z[0], axis=1).sum()

    def values_of(self, roots):
        """Variances and covariances by name, from the entries of each Cholesky factor in turn."""
        roots, values = list(roots), {}
        for names, *_ in self.terms:
            a, b, c = (*(roots.pop(0) for _ in names), 0, 0)[:3]
            values |= dict(zip(names, (a * a, b * b + c * c, a * c), strict=False))
        return values

    def best(self, start, penalty=None):
        """The highest Laplace log-likelihood, less a penalty on (values, beta), from roots and then beta."""

        def objective(point):
            values, beta = self.values_of(point[:-2]), point[-2:]
            return (penalty(values, beta) if penalty else 0.0) - self.laplace(values, beta)

        found = optimize.minimize(objective, start, method="BFGS", options={"gtol": 1e-5})
        return self.values_of(found.x[:-2]), found.x[-2:], -found.fun


def layout(shape, link, seed=0, levels=9, rows=70):
    """An unbalanced layout with a covariate and an offset."""
    rng = np.random.default_rng(seed)
    ids = [f"i{number}" for number in range(levels)]
    g, h = np.append(np.arange(levels), rng.integers(levels, size=rows - levels)), rng.integers(5, size=rows)
    x = rng.integers(-2, 3, rows) / 2 + 0.3
    data = pd.DataFrame({"g": np.array(ids)[g], "h": np.array(ids)[h], "x": x, "n": rng.integers(1, 7, rows)})
    data["o"], Z, W, unit = (
        0.2 * rng.integers(2, size=rows),
        np.eye(levels)[g],
        np.eye(levels)[h],
        np.eye(levels),
    )
    related, slope = {}, Z * x[:, None]
    random, terms = {
        "crossed": ("(1|g) + (1|h)", [(["g"], [Z], unit), (["h"], [W], unit)]),
        "slope": ("(x|g)", [(["g", "x|g", "Intercept,x|g"], [Z, slope], unit)]),
        "uncorrelated": ("(x||g)", [(["g"], [Z], unit), (["x|g"], [slope], unit)]),
        "lone_slope": ("(0 + x|g)", [(["x|g"], [slope], unit)]),
        "overlay": ("(1|overlay(g,h))", [(["overlay(g,h)"], [Z + W], unit)]),
    }.get(shape, ("(1|g)", None))
    if shape == "pedigree":
        pedigree = populations.inbred_pedigree(rng, ["f1", "f2", *ids, "young"], founders=3)
        related, unit = {"g": bvc.Pedigree(pedigree)}, np.asarray(populations.tabular(pedigree))[2:-1, 2:-1]
    elif shape in ("matrix", "low_rank"):
        root = rng.normal(size=(levels, 3 if shape == "low_rank" else 2 * levels))
        unit = root @ root.T / root.shape[1]
        related = {"g": pd.DataFrame(unit, ids, ids)}
    dense = Dense(link, data, random, terms or [(["g"], [Z], unit)], related)
    A = dense.root(dense.values_of([0.8, 0.6, 0.2]))
    data["y"] = draw(link, dense.X @ [0.2, 0.4] + data["o"] + A @ rng.normal(size=A.shape[1]), data["n"], rng)
    return dense


def values_in(fit):
    estimates = fit.estimates()
    return {name: value for (kind, name), value in estimates.items() if kind in ("variance", "covariance")}


def correlation_on_the_data(link, fixed, shared, own):
    """Of two single trials or counts, from the variances that they share and do not, on a fine grid."""
    z = np.linspace(-9, 9, 241)
    weights, covariances, variances = stats.norm.pdf(z) / stats.norm.pdf(z).sum(), [], []
    for eta, first, second in zip(*np.broadcast_arrays(fixed, shared, own), strict=True):
        means = LINKS[link](eta + np.sqrt(first) * z[:, None] + np.sqrt(max(second, 0)) * z)
        mean = weights @ means @ weights
        covariances.append(weights @ (means @ weights) ** 2 - mean**2)
        variances.append(
            mean + weights @ means**2 @ weights - mean**2 if link == "log" else mean * (1 - mean)
        )
    return np.mean(covariances) / np.mean(variances)
