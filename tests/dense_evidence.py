"""Marginal likelihoods by plain numerical integration of N x N definitions. Nothing here uses bvc."""

import numpy as np
from scipy import special, stats


def indicators(labels):
    return 1.0 * (np.asarray(labels)[:, None] == np.unique(labels))


def even_points(dimensions, count=2**13):
    """Points that fill the unit cube, one coordinate in each row."""
    return stats.qmc.Sobol(dimensions, seed=1).random(count).T


def shrinkage_ratio(c, uniforms):
    """The quantiles of the density c / (c + ratio)^2."""
    return c * uniforms / (1 - uniforms)


def restricted(y, fixed, patterns, weights, free_scale=True):
    """The log REML likelihood at V = weights @ patterns, for each row of weights.

    With `free_scale`, V has one more factor, which is integrated out under the prior 1 / factor.
    """
    contrasts = np.linalg.svd(fixed)[0][:, fixed.shape[1] :]
    y, patterns, logs = contrasts.T @ y, contrasts.T @ np.array(patterns) @ contrasts, []
    for part in np.array_split(weights, len(weights) // 1000 + 1):
        covariances = np.tensordot(part, patterns, axes=1)
        squares = np.linalg.solve(covariances, y[:, None])[..., 0] @ y
        of_squares = len(y) * np.log(squares) if free_scale else squares
        logs.append(-(np.linalg.slogdet(covariances)[1] + of_squares) / 2)
    return np.concatenate(logs)


def log_mean(logs):
    return special.logsumexp(logs) - np.log(len(logs))


def over_ratios(y, fixed, patterns, ratios):
    """The log marginal likelihood of V = s_e (I + sum_k ratios[k] patterns[k]), from points of the prior."""
    weights = np.column_stack([np.ones(np.shape(ratios)[1] if patterns else 1), *ratios])
    return log_mean(restricted(y, fixed, [np.eye(len(y)), *patterns], weights))


def one_family_term(log_likelihoods, counts, centre, sds):
    """The log marginal likelihood with an intercept N(centre, 10^2) and a level's effect N(0, sd^2).

    `log_likelihoods(eta)` has a row for each kind of level, and `counts` says how many there are of each.
    `sds` are points of the prior. An effect is binned on a fine grid of eta, whose ends take the tails.
    The bins' shares depend only on their distance from the intercept.
    """
    step, half = 0.05, 1200
    eta = np.arange(-half, half + 1) * step
    likelihoods, centres, logs = np.exp(log_likelihoods(eta)), np.arange(300, 2 * half - 300, 2), []
    distances = np.arange(len(eta) - 1) - centres[:, None] + 2 * half
    for sd in sds:
        spread = np.sqrt(max(sd**2 - step**2 / 12, 1e-12))  # Sheppard's correction
        below = special.ndtr((np.arange(-2 * half, 2 * half) + 0.5) * step / spread)[distances]
        of_levels = likelihoods[:, -1] - below @ np.diff(likelihoods, axis=1).T  # summed by parts
        heights = np.log(np.maximum(of_levels, 1e-300)) @ counts + stats.norm.logpdf(eta[centres], centre, 10)
        logs.append(special.logsumexp(heights, b=2 * step))
    return np.array(logs)
