"""Structured models and related levels on N x N matrices. Nothing here uses bvc's algebra.

The observed values lie trait after trait. Parameters are the formula's own variances and covariances, in the
order of `names`, or a mapping by those names.
"""

import itertools
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from populations import from_markers, inbred_pedigree, markers, tabular
from scipy import linalg, optimize

import bvc

# name: (fixed part, random terms as (columns, bar, grouping), arguments of Model, traits)
SHAPES = {
    "slope": ("1 + x", [("1 + x", "|", "a")], {}, 1),
    "uncorrelated": ("1 + x", [("1 + x", "||", "a")], {}, 1),
    "slope_alone": ("1", [("0 + x", "|", "a")], {}, 1),
    "three_columns": ("1 + x + z", [("1 + x + z", "|", "a")], {}, 1),
    "factor_slopes": ("1 + f", [("0 + f", "|", "a")], {}, 1),
    "factor_contrasts": ("1 + g + w", [("1 + g", "|", "a")], {}, 1),
    "factor_diagonal": ("1 + f", [("1", "|", "b"), ("0 + f", "||", "a")], {}, 1),
    "nested_slopes": ("1 + x", [("1 + x", "|", "a"), ("1 + x", "|", "a:b")], {}, 1),
    "crossed_slopes": ("1 + x + w", [("1 + x", "|", "a"), ("1 + z", "|", "b")], {}, 1),
    "residual_by": ("1 + f", [("1", "|", "a")], {"residual_by": "f"}, 1),
    "slope_residual_by": ("1 + x", [("1 + x", "|", "a"), ("1", "|", "b")], {"residual_by": "g"}, 1),
    "weights": ("1 + x", [("1", "|", "a"), ("1", "|", "a:b")], {"weights": "n"}, 1),
    "slope_weights_by": ("1 + x", [("1 + x", "|", "a")], {"weights": "n", "residual_by": "g"}, 1),
    "known_variance": ("1 + x", [("1", "|", "row")], {"known_variance": "v"}, 1),
    "known_nested": ("1", [("1", "|", "a"), ("1", "|", "row")], {"known_variance": "v"}, 1),
    "known_slope": ("1 + x", [("1 + x", "|", "a")], {"known_variance": "v"}, 1),
    "two_traits": ("1 + x", [("1", "|", "a")], {}, 2),
    "two_traits_crossed": ("1 + g", [("1", "|", "a"), ("1", "|", "b")], {}, 2),
    "two_traits_slope": ("1 + x", [("1 + x", "|", "a")], {}, 2),
    "two_traits_weights": ("1", [("1", "|", "a")], {"weights": "n"}, 2),
    "three_traits": ("1", [("1", "|", "a")], {}, 3),
    "animal": ("1 + x", [("1", "|", "row")], {"related": {"row": "pedigree"}}, 1),
    "permanent": ("1 + g", [("1", "|", "a"), ("1", "|", "copy")], {"related": {"a": "pedigree"}}, 1),
    "pedigree_slope": ("1 + x", [("1 + x", "|", "a")], {"related": {"a": "pedigree"}, "weights": "n"}, 1),
    "animal_traits": ("1", [("1", "|", "row"), ("1", "|", "b")], {"related": {"row": "pedigree"}}, 2),
    "genomic": ("1 + x", [("1", "|", "row")], {"related": {"row": "singular"}, "weights": "n"}, 1),
    "matrix_traits": ("1 + x", [("1", "|", "a")], {"related": {"a": "matrix"}}, 2),
    "phylogeny": (
        "1",
        [("1", "|", "a"), ("1", "|", "row")],
        {"related": {"a": "matrix"}, "known_variance": "v"},
        1,
    ),
    "two_kinds": (
        "1 + x",
        [("1 + x", "||", "a"), ("1", "|", "row")],
        {"related": {"a": "pedigree", "row": "matrix"}},
        1,
    ),
    "diallel": ("1 + x", [("1", "|", "overlay(a,b)"), ("1", "|", "a:b")], {}, 1),
    "member_slopes": ("1 + x", [("1 + x", "|", "mm(a,b)")], {"related": {"mm(a,b)": "singular"}}, 1),
}


def coded(data, text):
    """The named columns of a sum such as "1 + x + f". A factor has contrasts beside an intercept."""
    parts, columns = text.split(" + "), {}
    for part in parts:
        if part == "1":
            columns["Intercept"] = np.ones(len(data))
        elif part in ("f", "g"):
            skipped = "1" in parts
            for level in sorted(set(data[part]))[skipped:]:
                columns[f"{part}[{'T.' * skipped}{level}]"] = 1.0 * (data[part] == level).to_numpy()
        elif part != "0":
            columns[part] = data[part].to_numpy(float)
    return columns


def incidence(data, grouping, levels=None):
    """Each row's weight on each level of a grouping, as a table."""
    call = re.match(r"(overlay|mm)\((.*?)\)(.*)", grouping)
    members = [name + call[3] for name in call[2].split(",")] if call else [grouping]
    labels = [data[each.split(":")].astype(str).agg(":".join, axis=1).to_numpy() for each in members]
    levels = np.unique(labels) if levels is None else np.array(levels)
    counts = sum(1.0 * (each[:, None] == levels) for each in labels)
    return pd.DataFrame(counts / (len(members) if call and call[1] == "mm" else 1), columns=levels)


def relationships(rng, labels, kind):
    """A pedigree or a matrix for these levels, and for a few others."""
    ids = list(rng.permutation([*labels, *(f"U{number}" for number in range(len(labels) // 3 + 2))]))
    if kind == "pedigree":
        return inbred_pedigree(rng, [*ids, "last"])
    return 3 * from_markers(markers(rng, ids, len(labels) * 2 // 3 if kind == "singular" else 200)) + 0.2 * (
        kind == "matrix"
    )


@dataclass
class DenseStructure:
    """A model as matrices.

    Attributes
    ----------
    X, coefficients : the fixed part, and its columns' names
    patterns, names : V_k by the name of its parameter, and those names
    known : the part of V that is given
    blocks : for each covariance matrix or lone variance, the names of its entries, (q, q)
    Z : by component, its columns and the labels of its levels
    K, counted : by component, the covariance among its levels, and the part of V's diagonal in its share
    columns, squares : by component, its column, and what its grouping's intercept adds to that diagonal
    row, trait : those of each observed value
    """

    data: pd.DataFrame
    fixed: str
    terms: list
    arguments: dict = field(default_factory=dict)
    traits: tuple = ("y",)

    def __post_init__(self):
        self.trait, self.row = np.nonzero(self.data[list(self.traits)].notna().to_numpy().T)
        self.n, self.patterns, self.blocks, self.Z = len(self.row), {}, [], {}
        self.K, self.counted, self.columns, self.squares = {}, {}, {}, {}
        fixed = self._by_trait(coded(self.data, self.fixed), "{trait}:Intercept")
        self.X, self.coefficients = np.column_stack(list(fixed.values())), list(fixed)
        for columns, bar, grouping in self.terms:
            own, K = (
                self._by_trait(coded(self.data, columns), "{trait}"),
                self.arguments.get("related", {}).get(grouping),
            )
            is_pedigree = K is not None and "sire" in K
            K = tabular(K) if is_pedigree else K
            members = incidence(self.data, grouping, None if K is None else K.index)
            M, K = members.to_numpy()[self.row], np.eye(members.shape[1]) if K is None else K.to_numpy()
            # A pedigree counts as 1, and a matrix as its mean diagonal over a trait's rows.
            squares, sizes = (M**2).sum(axis=1), M**2 @ (np.ones(len(K)) if is_pedigree else K.diagonal())
            squares *= (np.bincount(self.trait, sizes) / np.bincount(self.trait, squares))[self.trait]
            names = self._add(own, M @ K @ M.T, grouping, bar == "|", squares)
            for name, column in zip(names, own.values(), strict=True):
                self.Z[name], self.K[name] = (column[:, None] * M, list(members.columns)), K
                self.columns[name], self.squares[name] = column, squares
        self._add_residual()
        self.names = list(self.patterns)

    def _by_trait(self, columns, intercept):
        if len(self.traits) == 1:
            return {name: column[self.row] for name, column in columns.items()}
        return {
            (intercept.format(trait=trait) if name == "Intercept" else f"{trait}:{name}"): column[self.row]
            * (self.trait == number)
            for number, trait in enumerate(self.traits)
            for name, column in columns.items()
        }

    def _add(self, columns, same, owner, is_correlated, squares=1.0):
        names = [owner if label == "Intercept" else f"{label}|{owner}" for label in columns]
        for name, column in zip(names, columns.values(), strict=True):
            self.patterns[name], self.counted[name] = same * np.outer(column, column), squares * column**2
        if not is_correlated:
            self.blocks += [np.array([[name]], dtype=object) for name in names]
            return names
        block = np.diag(np.array(names, dtype=object))
        for (i, first), (j, second) in itertools.combinations(enumerate(columns), 2):
            block[i, j] = block[j, i] = f"{first},{second}|{owner}"
            half = same * np.outer(columns[first], columns[second])
            self.patterns[block[i, j]] = half + half.T
            self.counted[block[i, j]] = 2 * squares * columns[first] * columns[second]
        self.blocks.append(block)
        return names

    def _add_residual(self):
        given = {
            role: self.data[name].to_numpy()[self.row]
            for role, name in self.arguments.items()
            if role != "related"
        }
        self.known = np.diag(given.get("known_variance", np.zeros(self.n)))
        same = (self.row[:, None] == self.row) / given.get("weights", 1.0)
        if by := self.arguments.get("residual_by"):
            self._add(self._by_trait(coded(self.data, f"0 + {by}"), ""), same, "residual", False)
        elif "known_variance" not in given:
            self._add(self._by_trait(coded(self.data, "1"), "{trait}"), same, "residual", True)

    @property
    def y(self):
        return self.data[list(self.traits)].to_numpy()[self.row, self.trait]

    @property
    def formula(self):
        response = f"cbind({', '.join(self.traits)})" if len(self.traits) > 1 else self.traits[0]
        return f"{response} ~ {self.fixed}" + "".join(f" + ({''.join(term)})" for term in self.terms)

    def with_response(self, y):
        """The table with these observed values."""
        values = np.full((len(self.data), len(self.traits)), np.nan)
        values[self.row, self.trait] = y
        return self.data.assign(**dict(zip(self.traits, values.T, strict=True)))

    def model(self, y=None):
        return bvc.Model(self.formula, self.data if y is None else self.with_response(y), **self.arguments)

    def vector(self, parameters):
        """The parameters in the order of `names`, from a vector, a mapping or `Fit.estimates()`."""
        if isinstance(parameters, pd.Series) and parameters.index.nlevels == 2:
            parameters = {key[1]: value for key, value in parameters.items() if key[0].endswith("variance")}
        is_named = hasattr(parameters, "keys")
        return np.array([parameters[name] for name in self.names] if is_named else parameters, dtype=float)

    def V(self, parameters):
        return self.known + sum(map(np.multiply, self.vector(parameters), self.patterns.values()))

    def P(self, parameters):
        inverse = np.linalg.inv(self.V(parameters))
        weighted = inverse @ self.X
        return inverse - weighted @ np.linalg.solve(self.X.T @ weighted, weighted.T)

    def loglik(self, parameters, restricted=True):
        """With lme4's constants."""
        root = np.linalg.cholesky(self.V(parameters))
        whitened = linalg.solve_triangular(root, np.column_stack([self.X, self.y]), lower=True)
        *pivots, length = np.abs(np.linalg.qr(whitened, mode="r").diagonal())
        value = 2 * np.log(root.diagonal()).sum() + length**2 + self.n * np.log(2 * np.pi)
        return -(value + restricted * (2 * np.log(pivots) - np.log(2 * np.pi)).sum()) / 2

    def score(self, parameters, restricted=True):
        """The gradient of `loglik`."""
        P = self.P(parameters)
        slopes = np.outer(P @ self.y, P @ self.y) - (P if restricted else np.linalg.inv(self.V(parameters)))
        return np.array([np.vdot(slopes, pattern) / 2 for pattern in self.patterns.values()])

    def traces(self, matrix):
        products = [matrix @ pattern for pattern in self.patterns.values()]
        return np.array([[np.sum(p * q.T) for p in products] for q in products])

    def from_roots(self, entries):
        """Parameters from the lower triangles of a root of each block, end to end; and their Jacobian."""
        values, jacobian, first = np.zeros(len(self.names)), np.zeros((len(self.names),) * 2), 0
        for block in self.blocks:
            below, root = np.tril_indices(len(block)), np.zeros(block.shape)
            places = [self.names.index(name) for name in block[below]]
            root[below] = entries[first : first + len(places)]
            values[places] = (root @ root.T)[below]
            for row, column in zip(*below, strict=True):
                half = np.outer(np.eye(len(block))[row], root[:, column])
                jacobian[places, first], first = (half + half.T)[below], first + 1
        return values, jacobian

    def _loss(self, entries, restricted):
        values, jacobian = self.from_roots(entries)
        try:
            return -self.loglik(values, restricted), -self.score(values, restricted) @ jacobian
        except np.linalg.LinAlgError:
            return 1e10, np.zeros(len(entries))

    def maximise(self, rng, restricted=True, starts=8):
        """The highest log-likelihood that a general optimiser finds from random starts, and its place."""
        sizes = (len(self.names), starts)
        guesses = (self.y.std() * rng.normal(size=sizes) * np.exp(rng.normal(-1, 1, sizes))).T
        found = [optimize.minimize(self._loss, guess, (restricted,), "BFGS", jac=True) for guess in guesses]
        best = min(found, key=lambda result: result.fun)
        return -best.fun, self.from_roots(best.x)[0]

    def quantity(self, quantity, component):
        """A function of the parameters' vector, by its definition. A share is of the diagonal of V."""
        if quantity in ("variance", "sd", "covariance") and not component.endswith("total"):
            power = 0.5 if quantity == "sd" else 1
            return lambda values: values[self.names.index(component)] ** power
        if quantity == "correlation":
            block = next(block for block in self.blocks if component in block)
            places = [self.names.index(block[k, k]) for k in np.argwhere(block == component)[0]]
            return lambda values: values[self.names.index(component)] / np.sqrt(values[places].prod())
        trait, _, owner = component.rpartition("|")
        rows = self.trait == (self.traits.index(trait) if trait else 0)
        owners = np.array([name.rpartition("|")[2] for name in self.names])
        diagonals = np.array([self.counted[name] for name in self.names])
        parts, typical = diagonals[:, rows].mean(axis=1), 0.0
        if self.known.any():
            typical = (self.n - self.X.shape[1]) / np.trace(self.P(np.zeros(len(parts))))
        if owner == "total":
            return lambda values: (parts @ values + typical) ** (0.5 if quantity == "sd" else 1)
        is_counted = owners == owner
        if quantity == "icc" and "(" not in owner:
            for other in set(owners) - {"residual"}:
                groups = incidence(self.data, other).groupby(
                    self.data.groupby(owner.split(":")).ngroup().to_numpy()
                )
                is_counted |= (owners == other) & (groups.max() == groups.min()).all(axis=None)
        bottom = parts * (owners == "residual") if quantity == "ratio" else parts
        return lambda values: (parts * is_counted) @ values / (bottom @ values + typical)

    def profile(self, function, value, near, rng, restricted=True, starts=2):
        """The highest log-likelihood at which `function` has this value, from starts about `near`."""

        def pulled(entries, force):
            """The loss with the terms of the method of multipliers, and its gradient."""
            values, jacobian = self.from_roots(entries)
            gap = (function(values) - value) / width + force
            steps = 1e-20j * np.eye(len(values))  # an imaginary step gives the derivative
            slopes = np.array([function(values + step).imag for step in steps]) / 1e-20 / width
            loss, gradient = self._loss(entries, restricted)
            return loss + gap**2, gradient + 2 * gap * slopes @ jacobian

        roots, best, width = [], -np.inf, max(0.05 * min(abs(value), abs(1 - abs(value))), 1e-4)
        for block in self.blocks:
            matrix = near[np.vectorize(self.names.index)(block)] + 0.02 * np.eye(len(block))
            roots += list(np.linalg.cholesky(matrix)[np.tril_indices(len(block))])
        for spread in np.linspace(0, 1.5, starts):
            entries = roots * np.exp(spread * rng.normal(size=len(roots)))
            entries, force = entries + spread * rng.normal(0, 0.3, len(roots)), 0.0
            for _ in range(6):
                entries = optimize.minimize(pulled, entries, (force,), "BFGS", jac=True, tol=1e-3).x
                gap = (function(self.from_roots(entries)[0]) - value) / width
                force += gap
                if abs(gap) < 0.02:  # the force is the profile's slope, which covers the rest of the way
                    best = max(best, -self._loss(entries, restricted)[0] - 2 * force * gap)
                    break
        return best

    def random_parameters(self, rng, sizes=(0.1, 1.0, 4.0)):
        """A point inside the region, by name. Each term's variances are drawn from `sizes`."""
        values = {}
        for block in self.blocks:
            order, is_residual = len(block), block[0, 0].endswith("residual")
            sds = np.sqrt(rng.uniform(0.5, 2, order) if is_residual else rng.choice(sizes, order))
            root = rng.normal(size=(order, order + 2))
            root *= (sds / np.linalg.norm(root, axis=1))[:, None]
            values |= dict(zip(block.ravel(), (root @ root.T).ravel(), strict=True))
        return {name: values[name] for name in self.names}

    def simulate(self, parameters, rng):
        noise = np.linalg.cholesky(self.V(parameters)) @ rng.standard_normal(self.n)
        return self.X @ rng.normal(size=self.X.shape[1]) + noise


def layout(shape, seed, *, levels=(7, 10), keep=0.75, counts=(1, 3), missing=0.15, parameters=None):
    """A random layout of a named shape, with a response drawn at its `truth`.

    `keep` of the cells of a and b are filled, with `counts` rows each. Of several traits, about `missing` of
    the values are missing.
    """
    fixed, terms, arguments, count = SHAPES[shape]
    rng = np.random.default_rng(seed)
    groups = int(rng.integers(levels[0], levels[1] + 1))
    cells = pd.DataFrame(itertools.product(range(groups), range(rng.integers(4, 6))), columns=["a", "b"])
    cells = cells[(rng.random(len(cells)) < keep) | (cells["b"] == cells["a"] % 4)]
    data = cells.loc[cells.index.repeat(rng.integers(counts[0], counts[1] + 1, len(cells)))]
    data, rows = data.sample(frac=1, random_state=seed).reset_index(drop=True), len(data)
    data["x"], data["z"] = rng.normal(2, 1, rows), rng.normal(size=rows)
    data["w"] = rng.normal(size=groups)[data["a"]]
    data["f"], data["g"] = (rng.permutation(rows) % size for size in (3, 2))
    data["n"], data["v"], data["row"] = rng.integers(1, 7, rows), rng.lognormal(-0.5, 0.8, rows), data.index
    labels = ["a", "b", "f", "g", "row"]
    data[labels] = "L" + data[labels].astype(str)
    traits = tuple(f"y{number + 1}" for number in range(count)) if count > 1 else ("y",)
    is_missing = rng.random((rows, count)) < missing
    is_missing[is_missing.all(axis=1)] = False
    data[list(traits)] = np.where(is_missing, np.nan, 0.0)
    if related := arguments.get("related"):
        data["copy"] = data["a"]
        related = {
            name: relationships(rng, incidence(data, name).columns, kind) for name, kind in related.items()
        }
        arguments = arguments | {"related": related}
    dense = DenseStructure(data, fixed, terms, arguments, traits)
    dense.truth = dense.random_parameters(rng) if parameters is None else parameters
    dense.data = dense.with_response(dense.simulate(dense.truth, rng))
    return dense


def small_and_rough(shape, seed):
    """Few levels, a weak signal and heavy tails: the likelihood then often has several peaks."""
    sizes = [((3, 5), 0.6), ((5, 8), 0.4), ((9, 18), 0.35)][seed % 3]
    dense, rng = (
        layout(shape, seed, levels=sizes[0], keep=sizes[1], counts=(1, 2)),
        np.random.default_rng(seed),
    )
    signal = dense.simulate(dense.random_parameters(rng, (0.01, 0.1, 1.0)), rng)
    dense.data = dense.with_response(signal + 0.7 * rng.standard_t(2, dense.n))
    return dense
