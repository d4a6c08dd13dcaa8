"""The coverage of every row of a gauge study and a precision study, and the level of their tests."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from measuring import heading, row

import bvc
from bvc._bayes import sampling
from bvc._studies.gauges.risks import RISKS, risk

RUNS, MEAN = 400, 100.0
# Parts, operators and trials; the SDs of the parts, the operators and their interaction, with a repeatability
# of 1; the share of the readings that is lost; and further arguments.
FIXED, NESTED = {"fixed_operators": True}, {"nested": True}
GAUGES = {
    "crossed": ((10, 3, 2), (5, 1, 0.7), 0, {"limits": (92, 110)}),
    "crossed, operators agree": ((10, 3, 2), (5, 0, 0), 0, {}),
    "crossed, small sources": ((10, 3, 3), (1, 0.2, 0.2), 0, {"limits": (None, 104)}),
    "two operators": ((5, 2, 2), (5, 2, 0.5), 0, {"limits": (85, None)}),
    "unbalanced": ((10, 3, 3), (5, 1, 0.7), 0.3, {}),
    "unbalanced, small sources": ((10, 3, 2), (5, 0.2, 0.2), 0.2, {}),
    "very unbalanced": ((10, 3, 4), (3, 0.3, 0.3), 0.65, {}),
    "fixed operators": ((10, 3, 2), (5, 1, 0.7), 0, FIXED),
    "fixed operators, small sources": ((10, 3, 2), (5, 0.2, 0.2), 0, FIXED),
    "fixed operators, unbalanced": ((10, 3, 3), (5, 0.5, 0.7), 0.3, FIXED),
    "nested": ((5, 3, 2), (3, 1, 0), 0, NESTED),
    "nested, unbalanced": ((5, 3, 3), (3, 3, 0), 0.3, NESTED),
    "nested, fixed operators": ((5, 3, 2), (3, 1, 0), 0, NESTED | FIXED),
    "centred between its limits": ((10, 3, 2), (5, 0.5, 0.5), 0, {"limits": (88, 112)}),
    "no repeats": ((10, 3, 1), (5, 1, 0), 0, {}),
    "no operators": ((10, 1, 3), (5, 0, 0), 0.2, {"operator": None}),
}
# The formula; the levels of its factors and the replicates; the SDs of its terms, with a repeatability of 1;
# the share of the results that is lost; and the mean.
PRECISIONS = {
    "3 sites": ("site/day", (3, 5, 5), (2, 0.5), 0, 100),
    "3 sites, high CV": ("site/day", (3, 5, 5), (2, 0.5), 0, 10),
    "3 sites that agree": ("site/day", (3, 5, 5), (0, 0), 0, 100),
    "3 sites, small sources": ("site/day", (3, 5, 5), (0.2, 0.2), 0, 100),
    "3 sites, unbalanced": ("site/day", (3, 5, 3), (2, 0.5), 0.35, 100),
    "20 days": ("day/run", (20, 2, 2), (0.7, 0.7), 0, 100),
    "20 days that agree": ("day/run", (20, 2, 2), (0, 0), 0, 100),
    "20 days, small sources": ("day/run", (20, 2, 2), (0.2, 0.2), 0.1, 100),
    "5 days": ("day", (5, 5), (1,), 0, 100),
    "8 laboratories, unbalanced": ("lab", (8, 4), (0.5,), 0.4, 100),
    "3 lots by 3 sites": ("(lot + site)/day", (3, 3, 3, 2), (1, 1, 0.5), 0.1, 100),
    "4 stages": ("site/day/run", (3, 5, 2, 2), (0.3, 0.3, 0.3), 0, 100),
}
WITH_CLAIMS = ["5 days", "20 days that agree", "3 sites", "3 sites, high CV", "8 laboratories, unbalanced"]


def _hits(table, truth):
    """By row and school. A row without a true value or an estimate is left out."""
    table = table.loc[[key for key in table.index if key in truth]].dropna(subset="estimate")
    values = np.array([truth[key] for key in table.index])
    schools = {"ANOVA": "", "posterior": "posterior_"}
    hits = {
        name: (table[f"{own}lower"] <= values) & (values <= table[f"{own}upper"])
        for name, own in schools.items()
    }
    # No credible interval with two tails holds a value on the boundary.
    wholes = {"share": 1, "contribution": 100, "study_variation": 100}
    is_on_boundary = (values == 0) | (values == [wholes.get(quantity) for quantity, _ in table.index])
    return pd.DataFrame(hits, dtype=float).assign(posterior=lambda own: own["posterior"].mask(is_on_boundary))


def _effects(rng, sd, *factors):
    codes = np.ravel_multi_index(factors, [own.max() + 1 for own in factors])
    return rng.normal(0, sd, codes.max() + 1)[codes]


def _gauge_truth(sds, options):
    part, operator, both = np.square(sds)
    variances = {"repeatability": 1.0, "reproducibility": operator + both, "gauge": 1 + operator + both}
    variances |= {"part": part, "total": part + variances["gauge"]}
    low, high = options.get("limits", (None, None))
    ends = (-np.inf if low is None else low, np.inf if high is None else high)
    width = 2 * min(MEAN - ends[0], ends[1] - MEAN) if None in (low, high) else high - low
    truth = {("categories", "gauge"): 1.41 * np.sqrt(part / variances["gauge"])}
    for source, variance in variances.items():
        share = variance / variances["total"]
        truth |= {("variance", source): variance, ("sd", source): np.sqrt(variance)}
        truth |= {("contribution", source): 100 * share, ("study_variation", source): 100 * np.sqrt(share)}
        truth["tolerance", source] = 600 * np.sqrt(variance) / width
    if "limits" in options:
        at = np.array([[MEAN], [part], [variances["gauge"]]])
        truth |= {("risk", name): risk(name, ends, *at)[0] for name in RISKS}
    return truth


def gauge_hits(name, rng, seed):
    shape, sds, lost, options = GAUGES[name]
    part, operator, _ = np.indices(shape).reshape(3, -1)
    y = MEAN + _effects(rng, sds[0], part, *[operator] * ("nested" in options)) + rng.normal(size=len(part))
    y += _effects(rng, sds[2], part, operator)
    if "fixed_operators" in options:
        y += sds[1] * (operator - operator.mean()) / operator.std()
    else:
        y += _effects(rng, sds[1], operator)
    data = pd.DataFrame({"part": part, "operator": operator, "y": y}).sample(frac=1 - lost, random_state=rng)
    study = bvc.gauge(data, measurement="y", chains=1, draws=2000, seed=seed, **options)
    tables = [study.table, *([] if study.risks is None else [pd.concat({"risk": study.risks})])]
    return _hits(pd.concat(tables), _gauge_truth(sds, options))


def _precision_data(name, rng):
    """The data, and each component's variance."""
    formula, shape, sds, lost, mean = PRECISIONS[name]
    factors = "".join(letter if letter.isalpha() else " " for letter in formula).split()
    data = pd.DataFrame(dict(zip(factors, np.indices(shape).reshape(len(shape), -1), strict=False)))
    terms = [factors[: depth + 1] for depth in range(len(factors))]
    terms[1:2] = [factors[1:2]] if "+" in formula else terms[1:2]
    y = mean + rng.normal(size=len(data))
    for term, sd in zip(terms, sds, strict=True):
        y += _effects(rng, sd, *(data[factor].to_numpy() for factor in term))
    variances = {":".join(term): sd**2 for term, sd in zip(terms, sds, strict=True)} | {"residual": 1.0}
    return data.assign(y=y).sample(frac=1 - lost, random_state=rng), variances


def _sums(variances):
    total = sum(variances.values())
    within = total - variances.get("site", variances.get("lab", 0))
    return {"repeatability": 1.0, "within_laboratory": within, "reproducibility": total, "total": total}


def precision_hits(name, rng, seed):
    formula, *_, mean = PRECISIONS[name]
    data, variances = _precision_data(name, rng)
    study = bvc.precision(f"y ~ {formula}", data, chains=1, draws=2000, seed=seed)
    truth = {("share", part): variance / sum(variances.values()) for part, variance in variances.items()}
    for part, variance in (variances | _sums(variances)).items():
        sd = np.sqrt(variance)
        truth |= {("variance", part): variance, ("sd", part): sd}
        truth |= {("cv", part): 100 * sd / mean, ("limit", part): 2.8 * sd}
    return _hits(pd.concat([study.table, study.sums]), truth)


def claim_rejections(name, rng, _):
    """Whether any of three samples fails a true claim of a CV; and the share of laboratories flagged."""
    formula, *_, mean = PRECISIONS[name]
    samples, variances = zip(*(_precision_data(name, rng) for _ in range(3)), strict=True)
    data = pd.concat([own.assign(sample=label) for label, own in enumerate(samples)], ignore_index=True)
    claims = {
        part: f"{100 * np.sqrt(_sums(variances[0])[part]) / mean}%" for part in ("repeatability", "total")
    }
    study = bvc.precision(f"y ~ {formula}", data, by="sample", claims=claims, posterior=False)
    passed = study.claims[["verified", "standard_verified"]].astype(bool).groupby("sum").all()
    flags = {
        ("mandel", own): np.nan if study.mandel is None else (study.mandel[f"{own}_flag"] != "").mean()
        for own in "hk"
    }
    return pd.concat([1.0 - passed.stack(), pd.Series(flags)]).to_frame("rate")


def rates(function, name, runs=RUNS):
    """The percentage of the runs, for each row that `function` gives."""
    warnings.simplefilter("ignore")
    sampling.mixing_cautions = lambda *_: []  # they only take time
    rng = np.random.default_rng(list(name.encode()))
    hits = pd.concat([function(name, rng, seed) for seed in range(runs)])
    return 100 * hits.groupby(level=[0, 1], sort=False).mean()


def _each(function, names):
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        yield from zip(names, pool.map(rates, [function] * len(names), names), strict=True)


def _worst_rows(function, names):
    heading("Study", "ANOVA, lowest", "Its row", "Posterior, lowest", "Its row")
    for name, found in _each(function, names):
        row(
            name, *(cell for _, own in found.items() for cell in (f"{own.min():.1f}", " ".join(own.idxmin())))
        )


def gauge_rows():
    """The lowest coverage among all the rows of `table` and `risks`."""
    _worst_rows(gauge_hits, GAUGES)


def precision_rows():
    """The lowest coverage among all the rows of `table` and `sums`."""
    _worst_rows(precision_hits, PRECISIONS)


def claim_levels():
    """The percentage of studies of three samples that reject a true claim, and of laboratories flagged."""
    heading("Study", "Repeatability", "By EP15", "Total", "By EP15", "Flagged by h", "By k")
    for name, found in _each(claim_rejections, WITH_CLAIMS):
        row(name, *(f"{value:.1f}".replace("nan", "-") for value in found["rate"]))
