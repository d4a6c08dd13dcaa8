"""The priors of structured models, written from their definitions, on a `DenseStructure`'s parameters."""

import numpy as np
from dense_structures import coded, incidence
from scipy import stats


def matrices(dense, values):
    """Each block's names of variances, and its matrix."""
    named = dict(zip(dense.names, dense.vector(values), strict=True))
    return [(list(block.diagonal()), np.vectorize(named.get)(block)) for block in dense.blocks]


def log_lkj(G, eta):
    """The density of the covariances given the variances."""
    sds = np.sqrt(G.diagonal())
    return (eta - 1) * np.linalg.slogdet(G / np.outer(sds, sds))[1] - (len(G) - 1) * np.log(sds).sum()


def on_sds(dense, values, law, eta=1.0):
    """`law` on every SD as the formula has it, and LKJ on the correlations."""
    parts = matrices(dense, values)
    return sum(
        (law.logpdf(np.sqrt(G.diagonal())) - np.log(G.diagonal()) / 2).sum() + log_lkj(G, eta)
        for _, G in parts
    )


def log_free_residual(dense, values, name):
    """1 / s; or (s total)^(-1/2), if this residual variance has as many rows as [X Z] has rank.

    Such a group of `residual_by` has s^(a - 1) ((1 - a) s + a m)^(-a), with m the pooled residual mean
    square. So has one with few rows to spare, if the groups share columns. With K such groups, a is
    3 (K - 1) / (4 K), or 1/2 if that is more.
    """
    s, columns = values[name], np.hstack([dense.X, *(Z for Z, _ in dense.Z.values())])
    groups = {other: own > 0 for other, own in dense.counted.items() if other.endswith("residual")}
    ranks = {other: np.linalg.matrix_rank(columns[rows]) for other, rows in groups.items()}
    is_shared = "residual_by" in dense.arguments and sum(ranks.values()) > np.linalg.matrix_rank(columns)
    thin = [other for other, rows in groups.items() if rows.sum() - ranks[other] <= 9 * is_shared]
    if name not in thin:
        return -np.log(s)
    if "residual_by" in dense.arguments:
        columns = columns if np.linalg.matrix_rank(columns) < len(columns) else dense.X
        residuals = dense.y - columns @ np.linalg.lstsq(columns, dense.y)[0]
        pooled = residuals @ residuals / (len(columns) - np.linalg.matrix_rank(columns))
        a = max(3 * (len(thin) - 1) / (4 * len(thin)), 1 / 2)
        return (a - 1) * np.log(s) - a * np.log((1 - a) * s + a * pooled)
    total = dense.quantity("variance", name.replace("residual", "total"))(dense.vector(values))
    weight = dense.data[dense.arguments["weights"]].mean() if "weights" in dense.arguments else 1.0
    return -np.log(s * (total - s + s / weight)) / 2


def hill(dense, values, df, c):
    """Inverse Wisharts on the terms; 1 / variance and a uniform correlation matrix on the residual."""
    total = 0.0
    for names, G in matrices(dense, values):
        if names[0].endswith("residual"):
            total += log_lkj(G, 1.0) + sum(log_free_residual(dense, values, name) for name in names)
        else:
            total += stats.invwishart(df + len(G) - 1, c * np.eye(len(G))).logpdf(G)
    return total


def neutral(dense, values, power=0.5):
    """s^(power - 1) E^(-power): Neutral at 1/2, BoxTiao at 1."""
    variances, columns, total = {}, dict(dense.columns), 0.0
    for names, G in matrices(dense, values):
        centring = np.eye(len(G))
        if len(G) > 1 and names[0] in columns:
            centring = _centre(dense, names, columns)
        G = centring @ G @ centring.T
        variances |= dict(zip(names, G.diagonal(), strict=True))
        total += log_lkj(G, 1.0)
    for name, s in variances.items():
        if name not in columns:
            total += log_free_residual(dense, values, name)
            continue
        label, _, grouping = name.rpartition("|")
        counted = [other for other in columns if other.rpartition("|")[0] == label]
        counted = [other for other in counted if _is_within(dense, other.rpartition("|")[2], grouping)]
        squares = sum(variances[k] * dense.squares[k] @ columns[k] ** 2 / _levels(dense, k) for k in counted)
        total += (power - 1) * np.log(s) - power * np.log(_noise(dense, variances, columns[name]) + squares)
    return total


def _centre(dense, names, columns):
    """Centre the slopes' `columns` in place, and give the matrix that moves the effects with them."""
    centring, count = np.eye(len(names)), len(names) // len(dense.traits)
    text = next(text for text, _, grouping in dense.terms if names[0].rpartition("|")[2] == grouping)
    for trait in range(len(dense.traits)) if "Intercept" in coded(dense.data, text) else ():
        own = dense.trait == trait
        for place in range(trait * count + 1, (trait + 1) * count):
            centring[trait * count, place] = mean = columns[names[place]][own].mean()
            columns[names[place]] = columns[names[place]] - mean * own
    return centring


def _levels(dense, name):
    """The number of a grouping's levels that have rows."""
    return incidence(dense.data, name.rpartition("|")[2]).shape[1]


def _is_within(dense, inner, outer):
    """Whether it is the same grouping, or is strictly nested in the other."""
    if inner == outer or "(" in inner + outer:
        return inner == outer
    groups = [dense.data.groupby(name.split(":")).ngroup() for name in (inner, outer)]
    return groups[1].groupby(groups[0]).nunique().max() == 1 and groups[0].max() > groups[1].max()


def _noise(dense, variances, column):
    data, given = dense.data, dense.arguments
    if "known_variance" in given:
        return stats.hmean(data[given["known_variance"]])
    weight = data[given["weights"]].mean() if "weights" in given else 1.0
    if by := given.get("residual_by"):
        return np.mean([variances[f"{by}[{level}]|residual"] for level in data[by]]) / weight
    trait = dense.traits[dense.trait[np.argmax(column != 0)]]
    return variances[f"{trait}|residual" if len(dense.traits) > 1 else "residual"] / weight
