"""Coverage of the default 95% intervals for SDs and correlations, with slopes, residual groups and traits."""

import itertools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from measuring import heading, row

import bvc
from bvc._bayes import sampling
from bvc._support.threads import serial_blas

AIM = 0.93
RUNS = 400
METHODS = ("Neutral", "default")
GROUPS = (5, 10, 30)


def layout(groups, sizes):
    sizes = np.resize(sizes, groups)
    return pd.DataFrame(
        {"g": np.repeat(np.arange(groups), sizes), "x": np.concatenate(list(map(np.arange, sizes)))}
    )


def pairs(rng, count, sds, correlation):
    return rng.multivariate_normal([0, 0], np.outer(sds, sds) * [[1, correlation], [correlation, 1]], count)


def slopes(groups, sd, correlation, rng):
    data = layout(groups, [3, 8, 4, 6, 5])
    effects = pairs(rng, groups, [1, sd], correlation)[data["g"]]
    data["y"] = effects[:, 0] + effects[:, 1] * data["x"] + rng.normal(size=len(data))
    truths = {"intercept SD": ("sd", "g", 1), "slope SD": ("sd", "x|g", sd)}
    return bvc.Model("y ~ x + (x|g)", data), truths | {
        "correlation": ("correlation", "Intercept,x|g", correlation)
    }


def traits(groups, sd, correlation, rng):
    data = layout(groups, [2, 8, 3, 6, 5])
    data[["a", "b"]] = pairs(rng, groups, [1, sd], correlation)[data["g"]] + pairs(
        rng, len(data), [1, 1], 0.4
    )
    data.loc[data.index % 7 == 6, "b"] = np.nan
    truths = {"group SD": ("sd", "b|g", sd), "group correlation": ("correlation", "a,b|g", correlation)}
    truths["residual correlation"] = ("correlation", "a,b|residual", 0.4)
    return bvc.Model("cbind(a, b) ~ (1|g)", data), truths


def laboratories(groups, sd, _, rng):
    data = layout(groups, [3, 8, 2, 6, 4])
    noise = np.resize([1, 0.5, 2], groups)[data["g"]] * rng.normal(size=len(data))
    data["y"] = sd * rng.normal(size=groups)[data["g"]] + noise
    truths = {"group SD": ("sd", "g", sd), "residual SD of 3 rows": ("sd", "g[0]|residual", 1)}
    return bvc.Model("y ~ (1|g)", data, residual_by="g"), truths


def studies(groups, sd, _, rng):
    data = pd.DataFrame({"g": np.arange(groups), "v": np.resize([0.25, 1, 0.1, 2, 0.5], groups)})
    data["y"] = np.sqrt(sd**2 + data["v"]) * rng.normal(size=groups)
    return bvc.Model("y ~ (1|g)", data, known_variance="v"), {"group SD": ("sd", "g", sd)}


KINDS = {
    "slopes": (slopes, [(0.1, 0.0), (0.3, 0.5), (1.0, -0.8), (1.0, 0.0)]),
    "two traits": (traits, [(0.4, 0.0), (1.0, 0.8)]),
    "residual groups": (laboratories, [(1.0, 0.0)]),
    "known variances": (studies, [(0.3, 0.0), (1.5, 0.0)]),
}


def settings():
    found = [
        (kind, groups, *truth) for kind, (_, truths) in KINDS.items() for truth in truths for groups in GROUPS
    ]
    return [
        (number, *setting, method)
        for method, (number, setting) in itertools.product(METHODS, enumerate(found))
    ]


def covers(model, post, quantity, component, truth):
    """A refusal counts as a miss."""
    if post is not None:
        lower, upper = np.quantile(post.draws(quantity, component), [0.025, 0.975])
        return lower <= truth <= upper
    try:
        found = model.interval(quantity, component)
    except bvc.MethodError:
        return False
    return found.lower <= truth <= found.upper


def one_setting(setting):
    number, kind, groups, sd, correlation, method = setting
    warnings.simplefilter("ignore")
    sampling.mixing_cautions = lambda *_: []
    rng, hits = np.random.default_rng(number), []
    with serial_blas():
        for run in range(RUNS):
            model, truths = KINDS[kind][0](groups, sd, correlation, rng)
            post = model.sample(chains=1, draws=2000, warmup=500, seed=run) if method == "Neutral" else None
            hits.append([covers(model, post, *each) for each in truths.values()])
    table = pd.DataFrame({"quantity": list(truths), "coverage": 100 * np.mean(hits, axis=0)})
    return table.assign(kind=kind, groups=groups, sd=sd, correlation=correlation, method=method)


def report(table):
    heading("Model", "Quantity", *(f"{method}, {groups} groups" for method in METHODS for groups in GROUPS))
    for key, part in table.groupby(["kind", "quantity"], sort=False):
        ranges = part.groupby(["method", "groups"], sort=False)["coverage"].agg(["min", "max"]).round()
        row(*key, *("-".join(dict.fromkeys(f"{end:.0f}" for end in ends)) for ends in ranges.to_numpy()))
    for method, own in table.groupby("method", sort=False):
        short = own[own["coverage"] < 100 * AIM]
        print(f"\n### {method}: {len(short)} of {len(own)} are below {AIM:.0%}\n")
        heading("Model", "Groups", "True SD", "True correlation", "Quantity", "Coverage, %")
        for line in short.itertuples():
            row(line.kind, line.groups, line.sd, line.correlation, line.quantity, f"{line.coverage:.1f}")


def structures_coverage():
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        report(pd.concat(pool.map(one_setting, settings())))
