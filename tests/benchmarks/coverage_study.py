"""Coverage and width of 95% intervals.

To afford enough runs, responses are drawn on the reduced rows, and only the first runs find a profile's
limits. In the others it covers if the profile's deviance at the true value is below the cut-off.
"""

import functools
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from measuring import heading, row
from scipy import special

import bvc
from bvc._bayes import sampling
from bvc._classical import methods
from bvc._classical.intervals import by_name as intervals
from bvc._classical.intervals import profile
from bvc._classical.intervals.limits import Limits
from bvc._design.simulation import resimulate
from bvc._quantities.totals import quantities_of
from bvc._support.threads import serial_blas

AIM = 0.93
ICCS = (0.01, 0.05, 0.2, 0.5, 0.9)
PRIOR_RUNS = {"one-way": 3000, "nested": 1500, "crossed": 1500}
CLASSICAL_RUNS = {"one-way": 1000, "nested": 500, "crossed": 500}
WIDTH_RUNS = 10
PRIORS = ("Neutral", "BoxTiao")
CLASSICAL = {
    "default": (None, {}),
    "REML profile": ("profile", {}),
    "ML profile": ("profile", {"based_on": "ml"}),
    "Satterthwaite": ("satterthwaite", {}),
    "large-sample": ("large_sample", {}),
}
ONE_WAY_SIZES = [
    [1, 2, 3],
    [10, 20, 40],
    [1, 2, 3, 5, 9],
    [4, 6, 10, 20, 30],
    *(np.resize(sizes, groups) for groups in (10, 20, 30) for sizes in ([1, 2, 3, 4, 5], [2, 3, 5, 10, 30])),
]
NESTED_CELLS = [[2, 3, 0], [1, 2, 4], [3, 1, 0], [2, 2, 2]], [[1, 0, 0], [2, 1, 0], [12, 1, 20], [1, 3, 8]]
CROSSED_CELLS = (
    [[2, 1, 3, 1], [1, 0, 2, 1], [3, 2, 1, 0], [1, 1, 1, 2]],
    [[1, 0, 0, 1], [0, 1, 2, 0], [12, 8, 20, 1], [3, 0, 5, 1]],
)


def layouts():
    """(kind, groups, layout). The 15-group nested and crossed layouts are the severely unbalanced ones."""
    for sizes in ONE_WAY_SIZES:
        yield "one-way", len(sizes), bvc.planning.from_counts(sizes, ["a"])
    for groups in (3, 8, 15, 30):
        nested, crossed = (cells[groups == 15] for cells in (NESTED_CELLS, CROSSED_CELLS))
        yield "nested", groups, bvc.planning.from_counts(np.resize(nested, (groups, 3)), nested=True)
        rows = bvc.planning.from_counts(np.resize(crossed, (groups, 4))).rows
        yield "crossed", groups, bvc.planning.Layout("y ~ (1|a) + (1|b)", rows)


def true_variances(kind, icc):
    """The ICC of `a` is as given. A second term has a third of the remaining variance."""
    return np.array([icc, 1 - icc] if kind == "one-way" else [icc, (1 - icc) / 3, 2 * (1 - icc) / 3])


def targets(kind, design):
    """By label. The ICC of a crossed second term is its share."""
    rows = {"ICC": ("icc", "a"), "variance": ("variance", "a"), "total": ("variance", "total")}
    if kind != "one-way":
        second = design.components[1]
        rows |= {"second ICC": ("icc", second), "second variance": ("variance", second)}
        rows |= {"second share": ("share", second)} if kind == "nested" else {}
    return {label: quantities_of(design).target(*each) for label, each in rows.items()}


def methods_for(kind, label, run):
    if run >= CLASSICAL_RUNS[kind]:
        return PRIORS
    left_out = {"ML profile"} if (kind, label) != ("one-way", "ICC") else set()
    left_out |= {"Satterthwaite"} if "variance" not in label and label != "total" else set()
    left_out |= {"REML profile", "large-sample"} if label in ("total", "second share") else set()
    return [method for method in (*PRIORS, *CLASSICAL) if method not in left_out]


REAL_PROFILE = profile.profile


def profile_verdict(variances, request, based_on="reml"):
    """In place of the profile's limits: ones that hold the truth exactly if the real ones do."""
    likelihood, optimum = methods.optimum(request.design, based_on)
    if likelihood.at(variances).deviance - optimum.deviance > special.ndtri(request.tail) ** 2:
        return REAL_PROFILE(request, based_on)
    truth = float(request.target.value(variances))
    return Limits(float(request.target.value(optimum.variances)), truth * 0.999, truth * 1.002)


def limits(design, posts, method, target):
    """A refusal counts as a miss."""
    if method in posts:
        return np.quantile(posts[method].draws(target.quantity, target.component), [0.025, 0.975])
    name, options = CLASSICAL[method]
    try:
        found = intervals.interval(design, target, name, 0.95, "two", options)
    except bvc.MethodError:
        return np.nan, np.nan
    return found.lower, found.upper


def one_setting(setting):
    number, (kind, groups, layout), icc = setting
    warnings.simplefilter("ignore")
    sampling.mixing_cautions = lambda *_: []
    model, base, rng = bvc.Model.__new__(bvc.Model), layout._model._design, np.random.default_rng(number)
    variances, wanted, records = true_variances(kind, icc), targets(kind, base), []
    with serial_blas():
        for run in range(PRIOR_RUNS[kind]):
            shortcut = functools.partial(profile_verdict, variances)
            intervals.INTERVALS["profile"] = profile.profile if run < WIDTH_RUNS else shortcut
            model._design = design = resimulate(base, variances, rng)
            posts = {name: model.sample(name, chains=1, draws=2000, warmup=300, seed=run) for name in PRIORS}
            for label, target in wanted.items():
                unit = design.scale**2 if target.quantity == "variance" else 1
                truth, widths = target.value(variances) * unit, {}
                for method in methods_for(kind, label, run):
                    lower, upper = limits(design, posts, method, target)
                    widths[method] = (upper - lower) / unit
                    relative = widths[method] / widths["Neutral"] if run < WIDTH_RUNS else np.nan
                    width = widths[method] if method == "Neutral" else relative
                    records.append((label, method, lower <= truth <= upper, width))
    grouped = pd.DataFrame(records, columns=["target", "method", "covered", "width"]).groupby(
        ["target", "method"]
    )
    table = grouped.agg(
        coverage=("covered", "mean"), runs=("covered", "size"), widths=("width", lambda w: list(w.dropna()))
    )
    print(f"{kind}, {groups} groups, {base.n} rows, ICC {icc}", file=sys.stderr, flush=True)
    return table.reset_index().assign(kind=kind, groups=groups, rows=base.n, icc=icc)


def cell(part):
    if not len(part):
        return ""
    width = np.median(np.concatenate(part["widths"].to_list()))
    shown = f"{width:.2g}" if width < 100 else "over 100"
    return f"{100 * part['coverage'].min():.0f}-{100 * part['coverage'].max():.0f} ({shown})"


def show(title, parts):
    """One row for each (layout, heading) and its settings; one column for each method that has any."""
    present = {method for _, part in parts for method in part["method"]}
    columns = [method for method in (*PRIORS, *CLASSICAL) if method in present]
    print()
    heading("Layout", title, *columns)
    for key, part in parts:
        row(*key, *(cell(part[part["method"] == method]) for method in columns))


def report(table):
    for label in ("ICC", "variance"):
        print(f"\n### {label}")
        show("True ICC", list(table[table["target"] == label].groupby(["kind", "icc"], sort=False)))
    print("\n### Other quantities")
    others = table[~table["target"].isin(["ICC", "variance"])]
    show("Quantity", list(others.groupby(["kind", "target"], sort=False)))
    for method in ("Neutral", "default"):
        own = table[table["method"] == method]
        short = own[own["coverage"] < AIM]
        print(f"\n### {method}: {len(short)} of {len(own)} are below {AIM:.0%}\n")
        heading("Layout", "Groups", "Rows", "True ICC", "Quantity", "Coverage, %")
        for line in short.itertuples():
            row(line.kind, line.groups, line.rows, line.icc, line.target, f"{100 * line.coverage:.1f}")


def settings():
    ordered = sorted(layouts(), key=lambda each: each[0], reverse=True)
    pairs = [(layout, icc) for layout in ordered for icc in ICCS]
    return [(number, *pair) for number, pair in enumerate(pairs)]


def coverage():
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        report(pd.concat(pool.map(one_setting, settings())))


FEW_OPERATORS = [(parts, operators) for parts in (10, 30, 100) for operators in (2, 3, 4, 6)]
OPERATOR_RUNS = 1000


def one_gauge(size):
    """Each part is measured twice by each operator; the variances are 1, 1, 0.05 and 0.1."""
    warnings.simplefilter("ignore")
    base = bvc.planning.balanced(dict(zip("ab", size, strict=True)), 2)._model._design
    variances, target, rng = (
        np.array([1, 1, 0.05, 0.1]),
        base.quantities.target("icc", "a"),
        np.random.default_rng(size),
    )
    intervals.INTERVALS["profile"], hits = functools.partial(profile_verdict, variances), []
    with serial_blas():
        for _ in range(OPERATOR_RUNS):
            design = resimulate(base, variances, rng)
            found = [
                intervals.interval(design, target, method, 0.95, "two", {})
                for method in ("generalized_pivot", "profile")
            ]
            hits.append([each.lower <= target.value(variances) <= each.upper for each in found])
    return 100 * np.mean(hits, axis=0)


def operators():
    heading("Parts", "Operators", "Generalised pivot", "REML profile")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for size, rates in zip(FEW_OPERATORS, pool.map(one_gauge, FEW_OPERATORS), strict=True):
            row(*size, *(f"{rate:.1f}" for rate in rates))
