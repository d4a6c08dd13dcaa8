"""The level of defaults that the other coverage studies leave out. A test's is its rate of not rejecting."""

import functools
import multiprocessing
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from measuring import heading, row

import bvc
from bvc._bayes import sampling
from bvc._support.threads import serial_blas

RUNS = 400


def grid(**sizes):
    return pd.DataFrame(dict(zip(sizes, np.indices(sizes.values()).reshape(len(sizes), -1), strict=True)))


def holds(found, truth):
    return found.lower <= truth <= found.upper


def effects(rng, labels, sd):
    codes = pd.factorize(labels)[0]
    return sd * rng.normal(size=codes.max() + 1)[codes]


def genotypes(rng, sites, count, wild, school):
    """A residual variance for each genotype, with one row at each site."""
    data, sds = grid(e=sites, g=count), np.resize([1, 0.7, 1.5], count)
    sds[1] *= np.sqrt(wild)
    data["y"] = effects(rng, data["e"], 2) + sds[data["g"]] * rng.normal(size=len(data))
    model = bvc.Model("y ~ C(g) + (1|e)", data, residual_by="g")
    truths = {"term": ("e", 2), "residual": ("g[0]|residual", 1)}
    if school == "classical":
        return {name: holds(model.interval("sd", own), sd) for name, (own, sd) in truths.items()}
    post = model.sample(chains=1, draws=1000, warmup=300, seed=int(rng.integers(2**31)))
    limits = {name: np.quantile(post.draws("sd", own), [0.025, 0.975]) for name, (own, _) in truths.items()}
    return {name: limits[name][0] <= sd <= limits[name][1] for name, (_, sd) in truths.items()}


def raters(rng, targets, count, sd, lost):
    data = grid(t=targets, r=count)
    data["y"] = effects(rng, data["t"], 1) + effects(rng, data["r"], sd) + 0.5 * rng.normal(size=len(data))
    table = bvc.icc(data[rng.random(len(data)) >= lost], "t", "r", "y", posterior=False).table
    return {"ICC2": holds(table.loc["ICC2"], 1 / (1.25 + sd**2)), "ICC3": holds(table.loc["ICC3"], 0.8)}


def truncated(rng, days):
    data = grid(day=days, run=2, repeat=2)
    data["y"] = rng.normal(size=len(data))
    fit = bvc.Model("y ~ (1|day/run)", data).fit("henderson3", negative="truncate")
    table = fit.summary()
    return {
        "total": holds(table.loc[("variance", "total")], 1),
        "derived total": holds(fit.derive("sqrt(total)").iloc[0], 1),
        "residual's share": holds(table.loc[("share", "residual")], 1),
    }


def unbalanced_reml(rng, first, second, sd):
    data = grid(a=first, b=second)
    data = data.loc[data.index.repeat(np.resize([2, 1, 3, 1, 0, 2, 4], len(data)))]
    data["y"] = effects(rng, data["a"], sd) + effects(rng, data["b"], 1) + rng.normal(size=len(data))
    table, total = bvc.Model("y ~ (1|a) + (1|b)", data).fit().summary(), sd**2 + 2
    truths = {"variance": {"a": sd**2, "b": 1, "total": total}, "share": {"a": sd**2 / total, "b": 1 / total}}
    return {
        f"{quantity} of {name}": holds(table.loc[(quantity, name)], truth)
        for quantity, own in truths.items()
        for name, truth in own.items()
    }


def treatments(rng, groups, sd):
    """A treatment on whole groups, which has no effect."""
    data = grid(g=groups, r=12).iloc[np.arange(groups * 12) % 7 > 0].copy()
    data = data.assign(t=np.array(list("ab"))[data["g"] % 2], x=data["g"] ** 2 % 5, z=data["r"] % 3)
    data["y"] = effects(rng, data["g"], sd) + rng.normal(size=len(data))
    full, null = (bvc.Model(f"y ~ {fixed} + (1|g)", data) for fixed in ("t", "1"))
    both = bvc.Model("y ~ t + (1|g) + (1|z)", data)
    return {
        "test_against": full.test_against(null).p > 0.05,
        "with a variance": both.test_against(null).p > 0.05,
        "test of a covariate": bvc.Model("y ~ x + (1|g)", data).test("x").p > 0.05,
        "contrast": holds(full.fit().contrasts("t").iloc[0], 0),
        "contrast after ml": holds(full.fit("ml").contrasts("t").iloc[0], 0),
    }


def equal_variances(rng, groups, rows):
    data = grid(g=groups, r=rows)
    data["y"] = effects(rng, data["g"], 1) + rng.normal(size=len(data))
    full, null = (bvc.Model("y ~ (1|g)", data, residual_by=by) for by in ("g", None))
    data["t"] = np.array(list("ab"))[data["r"] % 2]
    treated = bvc.Model("y ~ t + (1|g)", data, residual_by="g")
    return {
        "test_against": full.test_against(null).p > 0.05,
        "test of a factor": treated.test("t").p > 0.05,
    }


def small_laboratories(rng, groups, rows, spread="fourfold"):
    """Each has its own residual variance, and all share a treatment."""
    data = grid(g=groups, r=rows).assign(t=lambda own: np.array(list("ab"))[own["r"] % 2])
    cycles = {"fourfold": [1, 0.5, 2], "alike": [1], "one precise": [0.1, *[1] * groups]}
    sds = np.resize(cycles[spread], groups)
    data["y"] = effects(rng, data["g"], 1) + sds[data["g"]] * rng.normal(size=len(data))
    model = bvc.Model("y ~ t + (1|g)", data, residual_by="g")
    post = model.sample(chains=1, draws=1000, warmup=300, seed=int(rng.integers(2**31)))
    draws = [post.draws("sd", f"g[{group}]|residual").ravel() for group in range(groups)]
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    held = (lower <= sds) & (sds <= upper)
    return {
        "contrast": holds(post.contrasts("t").iloc[0], 0),
        "smallest residual SD": held[sds == sds.min()].mean(),
        "largest": held[sds == sds.max()].mean(),
    }


def precise_laboratory(rng, groups, rows):
    """The classical limits of a residual SD that is a tenth of all the others."""
    data = grid(g=groups, r=rows).assign(t=lambda own: np.array(list("ab"))[own["r"] % 2])
    data["y"] = effects(rng, data["g"], 1) + np.where(data["g"] == 0, 0.1, 1) * rng.normal(size=len(data))
    model = bvc.Model("y ~ t + (1|g)", data, residual_by="g")
    return {"its SD": holds(model.interval("sd", "g[0]|residual"), 0.1)}


def unequal_groups(rng, sd, *sizes):
    """A treatment on whole groups of very different sizes, as a fixed and as a random term."""
    data = pd.DataFrame({"g": np.repeat(np.arange(len(sizes)), sizes)})
    data["t"] = np.array(list("abc"))[data["g"] % (len(sizes) // 3)]
    data["y"] = effects(rng, data["g"], sd) + rng.normal(size=len(data))
    formulas = {"fixed": "y ~ t + (1|g)", "random": "y ~ (1|t/g)"}
    return {kind: bvc.Model(formula, data).test("t").p > 0.05 for kind, formula in formulas.items()}


def no_correlation(rng, groups):
    data = grid(g=groups, x=7).assign(x=lambda own: own["x"] - 3)
    slopes = effects(rng, data["g"], 1)
    data["y"] = effects(rng, data["g"], 2) + slopes * data["x"] + rng.normal(size=len(data))
    model = bvc.Model("y ~ x + (x|g)", data)
    return {
        "test": model.test("Intercept,x|g").p > 0.05,
        "interval": holds(model.interval("correlation", "Intercept,x|g"), 0),
    }


def small_crossings(rng):
    """Four instruments beside 1,600 levels, which cross in sets of two by two."""
    data = grid(block=400, a=2, b=2, r=2)
    data = data.assign(a=2 * data["block"] + data["a"], b=2 * data["block"] + data["b"])
    data = data.assign(tool=np.arange(len(data)) * 7 // 3 % 4, w=1.0 + data["r"])
    data["y"] = sum(effects(rng, data[name], 1) for name in ("a", "b", "tool"))
    data["y"] += rng.normal(size=len(data)) / np.sqrt(data["w"])
    return {
        "SD": holds(bvc.Model("y ~ (1|a) + (1|b) + (1|tool)", data, weights="w").interval("sd", "tool"), 1)
    }


def predictions(rng, groups, sd, kind):
    """The share of a fit's effects that their limits hold."""
    data, truth = grid(g=groups, x=5), sd * rng.normal(size=(2, groups))
    eta, name = truth[0][data["g"]], "g"
    if kind == "binomial":
        data["y"] = rng.binomial(4, 1 / (1 + np.exp(-eta)))
        model = bvc.Model("cbind(y, 4 - y) ~ (1|g)", data, family="binomial")
    elif kind == "slopes":
        data["y"], name = eta + truth[1][data["g"]] * data["x"] + rng.normal(size=len(data)), "x|g"
        model = bvc.Model("y ~ x + (x|g)", data)
    else:
        data["y"] = eta + rng.normal(size=len(data))
        model = bvc.Model("y ~ (1|g)", data)
    table, own = model.fit().random_effects(name), truth[int(kind == "slopes")]
    return {"effects": np.mean((table["lower"] <= own) & (own <= table["upper"]))}


CASES = [
    *(
        (genotypes, *size, school)
        for school in ("posterior", "classical")
        for size in [(8, 20, 1), (8, 20, 30)]
    ),
    *((raters, *size) for size in [(30, 2, 1, 0), (100, 3, 0.5, 0), (10, 4, 0.1, 0), (60, 3, 1, 0.2)]),
    *((truncated, days) for days in (3, 20)),
    *((unbalanced_reml, *size) for size in [(5, 5, 2), (5, 20, 0.3), (12, 6, 1)]),
    *((treatments, groups, sd) for groups in (4, 6) for sd in (0.5, 2)),
    *((equal_variances, *size) for size in [(5, 3), (8, 5)]),
    *((small_laboratories, *size) for size in [(5, 3), (10, 4), (15, 5), (15, 8)]),
    *((small_laboratories, *size, "alike") for size in [(3, 5), (10, 4), (20, 3)]),
    *((small_laboratories, *size, "one precise") for size in [(10, 4), (5, 3), (10, 2)]),
    *((precise_laboratory, *size) for size in [(5, 3), (10, 2)]),
    *((unequal_groups, sd, 2, 30, 3, 25, 5, 40, *more) for more in [(), (2, 3, 4)] for sd in (0.5, 2)),
    *((no_correlation, groups) for groups in (5, 10)),
    (small_crossings,),
    *((predictions, groups, sd, "intercepts") for groups in (3, 6, 20) for sd in (0.3, 0.6, 2)),
    *((predictions, 6, sd, kind) for kind in ("slopes", "binomial") for sd in (0.3, 1)),
]


def one_case(case, runs=RUNS):
    warnings.simplefilter("ignore")
    sampling.mixing_cautions = lambda *_: []
    name = f"{case[0].__name__}{case[1:]}"
    run = functools.partial(case[0], np.random.default_rng(zlib.crc32(name.encode())), *case[1:])
    with serial_blas():
        return name, 100 * pd.DataFrame([run() for _ in range(runs)]).mean()


def levels():
    heading("Case", "Level, %")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, rates in pool.map(one_case, CASES):
            row(name, ", ".join(f"{what} {rate:.1f}" for what, rate in rates.items()))
