"""Coverage and width of 95% intervals, and the calibration of PyMC.

To afford enough runs, responses are drawn on the reduced rows, and a profile covers if the deviance at
the true value is below the cut-off; its width comes from the first runs only.
"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from measuring import heading, row

import bvc
from bvc._bayes import sampling
from bvc._classical import intervals, profile
from bvc._classical.limits import Request
from bvc._linalg.simulation import resimulate
from bvc._threads import serial_blas

ICCS = (0.01, 0.05, 0.2, 0.5, 0.9)
RUNS = {"one-way": 1000, "nested": 300, "crossed": 300}
RUNS_WITH_LIKELIHOOD = {"one-way": 200, "nested": 120, "crossed": 120}
RUNS_FOR_PROFILE_WIDTH = 5
RUNS_FOR_TOTALS = 300
METHODS = ("Neutral", "BoxTiao", "default", "REML profile", "ML profile", "Satterthwaite", "large-sample")


def layouts():
    sizes = {3: ([2, 5, 11], [10, 20, 40]), 5: ([1, 2, 3, 5, 9], [4, 6, 10, 20, 30])}
    sizes |= {
        groups: (np.resize([1, 2, 3, 4, 5], groups), np.resize([2, 3, 5, 10, 30], groups))
        for groups in (10, 20, 30)
    }
    for groups, pair in sizes.items():
        for counts in pair:
            yield "one-way", groups, bvc.planning.from_counts(counts, ["a"])
    for groups in (3, 8, 30):
        nested = np.resize([[2, 3, 0], [1, 2, 4], [3, 1, 0], [2, 2, 2]], (groups, 3))
        yield "nested", groups, bvc.planning.from_counts(nested, nested=True)
        crossed = np.resize([[2, 1, 3, 1], [1, 0, 2, 1], [3, 2, 1, 0], [1, 1, 1, 2]], (groups, 4))
        yield (
            "crossed",
            groups,
            bvc.planning.Layout("y ~ (1|a) + (1|b)", bvc.planning.from_counts(crossed).rows),
        )


def profile_covers(design, target, truth, based_on):
    curve = profile._Profile(Request(design, target, 0.025), based_on)
    curve.inside = {curve.estimate: curve.optimum.variances}
    return curve.excess(truth) <= 0 or curve._finds_higher_ridge(truth)


def true_variances(kind, icc):
    """The ICC of `a` is as given. A second term has a third of the remaining variance."""
    return np.array([icc, 1 - icc] if kind == "one-way" else [icc, (1 - icc) / 3, 2 * (1 - icc) / 3])


def on_every_setting(function):
    pairs = [(each, icc) for each in layouts() for icc in ICCS]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, [(number, *pair) for number, pair in enumerate(pairs)][::-1]))


def one_setting(setting):
    number, (kind, groups, layout), icc = setting
    warnings.simplefilter("ignore")
    sampling.mixing_cautions = lambda *_: []
    model, base, rng = bvc.Model.__new__(bvc.Model), layout._model._design, np.random.default_rng(number)
    variances = true_variances(kind, icc)
    rows = [("variance", "a"), ("icc", "a")]
    rows += [(quantity, base.components[1]) for quantity in ("variance", "icc")] if kind != "one-way" else []
    records = []
    with serial_blas():
        for run in range(RUNS[kind]):
            model._design = design = resimulate(base, variances, rng)
            settings = {"chains": 1, "draws": 2000 if kind == "one-way" else 1200, "warmup": 90, "seed": run}
            posts = {name: model.sample(name, **settings) for name in METHODS[:2]}
            for place, (quantity, name) in enumerate(rows):
                target, unit = (
                    design.quantities.target(quantity, name),
                    design.scale**2 if quantity == "variance" else 1,
                )
                truth = float(target.value(variances))
                for method in METHODS:
                    found = limits(model, posts, method, target, kind, run)
                    if found is None:
                        continue
                    if isinstance(found, str):
                        covered, width = profile_covers(design, target, truth, found), np.nan
                    else:
                        covered, width = found[0] <= truth * unit <= found[1], (found[1] - found[0]) / unit
                    records.append((kind, groups, number, icc, quantity, place // 2, method, covered, width))
    columns = ["kind", "groups", "setting", "icc", "quantity", "term", "method"]
    frame = pd.DataFrame(records, columns=[*columns, "covered", "width"])
    return (
        frame.groupby(columns)
        .agg(coverage=("covered", "mean"), runs=("covered", "size"), width=("width", "median"))
        .reset_index()
    )


def limits(model, posts, method, target, kind, run):
    """An interval; or the likelihood whose profile settles it; or None if this run is left out."""
    if method in posts:
        return np.quantile(posts[method].draws(target.quantity, target.component), [0.025, 0.975])
    by_profile = (
        method == "default" and target.quantity == "icc" and (kind == "crossed" or target.single is None)
    )
    name, options = (
        {"default": None, "Satterthwaite": "satterthwaite", "large-sample": "large_sample"}.get(method),
        {},
    )
    if method.endswith("profile") or by_profile or method == "large-sample":
        if run >= RUNS_WITH_LIKELIHOOD[kind] or (method == "ML profile" and kind != "one-way"):
            return None
        if method == "large-sample":
            return interval(model, target, name, options)
        name, options = "profile", {"based_on": "ml" if method == "ML profile" else "reml"}
        if run >= RUNS_FOR_PROFILE_WIDTH:
            return options["based_on"]
    return interval(model, target, name, options)


def interval(model, target, name, options):
    """A refusal counts as a miss."""
    try:
        found = intervals.interval(model._design, target, name, 0.95, "two", options)
    except bvc.MethodError:
        return np.nan, np.nan
    return found.lower, found.upper


def spread(values):
    return f"{100 * values.min():.0f}-{100 * values.max():.0f}" if len(values) else ""


def coverage():
    table = pd.concat(on_every_setting(one_setting))
    for quantity in ("icc", "variance"):
        methods = [method for method in METHODS if quantity == "variance" or method != "Satterthwaite"]
        chosen = table.query("quantity == @quantity")
        print(f"\n{quantity}: the range of the coverage in %, and the median width\n")
        heading("Layout", "True ICC", *methods)
        for kind in RUNS:
            for icc, part in chosen.query("term == 0 and kind == @kind").groupby("icc"):
                cells = [part[part["method"] == method] for method in methods]
                row(
                    kind,
                    icc,
                    *(
                        f"{spread(cell['coverage'])} ({cell['width'].median():.2g})" * (len(cell) > 0)
                        for cell in cells
                    ),
                )
        for kind, part in chosen.query("term == 1").groupby("kind", sort=False):
            row(
                f"{kind}, second term",
                "all",
                *(spread(part.loc[part["method"] == method, "coverage"]) for method in methods),
            )
    for method in ("Neutral", "default"):
        own = table.query("method == @method")
        short = own.query("coverage < 0.93").sort_values(["kind", "groups", "icc"])
        print(f"\n{method}: {len(short)} of {len(own)} are below 93%\n")
        heading("Layout", "Groups", "True ICC", "Quantity", "Term", "Coverage, %", "Runs")
        for line in short.itertuples():
            row(
                line.kind,
                line.groups,
                line.icc,
                line.quantity,
                ("first", "second")[line.term],
                100 * line.coverage,
                line.runs,
            )


def total_setting(setting):
    number, (kind, _, layout), icc = setting
    base, rng, hits = layout._model._design, np.random.default_rng(number), []
    variances = true_variances(kind, icc)
    cases = [("variance", "total", None), ("variance", "total", "satterthwaite")]
    cases += [("share", base.components[1], None)] * (kind == "nested")
    with serial_blas():
        for _ in range(RUNS_FOR_TOTALS):
            design = resimulate(base, variances, rng)
            hits.append([])
            for quantity, name, method in cases:
                target = design.quantities.target(quantity, name)
                found = intervals.interval(design, target, method, 0.95, "two", {})
                hits[-1].append(found.lower <= target.value(variances * design.scale**2) <= found.upper)
    return kind, *np.mean(hits, axis=0)


def totals():
    """The defaults that `coverage` does not reach: the total, and the inner share of a nested model."""
    table = pd.DataFrame(on_every_setting(total_setting))
    heading("Layout", "Total, default", "Total, Satterthwaite", "Inner share, default")
    for kind in RUNS:
        part = table[table[0] == kind]
        row(kind, *(spread(part[column]) if part[column].notna().all() else "" for column in (1, 2, 3)))


def pymc_uniformity(shape):
    import test_calibration

    warnings.simplefilter("ignore")
    sampling.mixing_cautions = lambda *_: []
    return test_calibration.uniformity(test_calibration.ranks(shape, "pymc", 25))


def calibration():
    """PyMC compiles each of the 150 data sets anew, which is why this is not in the test suite."""
    from test_calibration import DESIGNS

    heading("Design", "Bonferroni p-value of uniform ranks, 25 runs")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for shape, p in zip(DESIGNS, pool.map(pymc_uniformity, DESIGNS), strict=True):
            row(shape, min(p, 1.0))
