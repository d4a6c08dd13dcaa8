"""The coverage of every row of `heritability` and `generalizability`, against their dense definitions."""

import itertools
import warnings

import numpy as np
import pandas as pd
from measuring import heading, row

import bvc
from bvc._bayes import sampling
from bvc._studies import heritabilities

RUNS = 400
SAMPLING = {"chains": 1, "draws": 1000}
# Genotypes, sites, plots, the share of plots lost, and the SDs of genotype and genotype by site.
TRIALS = {
    "3 genotypes, 2 sites, high, unbalanced": (3, 2, 3, 0.1, 2.0, 0.5),
    "6 genotypes, 2 sites, low": (6, 2, 2, 0.0, 0.4, 0.5),
    "6 genotypes, 2 sites, high, unbalanced": (6, 2, 3, 0.25, 2.0, 0.5),
    "10 genotypes, 3 sites, no interaction": (10, 3, 2, 0.0, 0.6, 0.0),
    "40 genotypes, 2 sites, low, unbalanced": (40, 2, 2, 0.3, 0.3, 0.7),
    "30 genotypes, 8 sites, high, unbalanced": (30, 8, 2, 0.4, 1.5, 1.0),
}
# Genotypes, sites, years, plots, the SD of genotype, and the factor whose levels have their own residual SD.
# The genotypes interact with nothing.
SERIES = {
    "12 genotypes, 3 sites with their own residuals": (12, 3, 1, 2, 0.7, "site"),
    "5 genotypes, 8 sites with their own residuals": (5, 8, 1, 2, 0.5, "site"),
    "10 genotypes with their own residuals, 3 sites": (10, 3, 1, 2, 1.0, "gen"),
    "10 genotypes, 2 sites, 2 years, 3 null interactions": (10, 2, 2, 2, 1.0, None),
    "30 genotypes, 3 sites, 2 years, 3 null interactions": (30, 3, 2, 2, 0.5, None),
}
# Sires, dams of each, offspring of each dam, records of each, and the heritability.
FLOCKS = {
    "5 sires, 60 offspring, 0.1": (5, 4, 3, 1, 0.1),
    "5 sires, 60 offspring, 0.7": (5, 4, 3, 1, 0.7),
    "30 sires, 360 offspring, 0.05": (30, 4, 3, 1, 0.05),
    "30 sires, 360 offspring, 0.5": (30, 4, 3, 1, 0.5),
    "30 sires, 360 offspring, 0.9": (30, 4, 3, 1, 0.9),
    "10 sires, 80 offspring with 3 records, 0.3": (10, 4, 2, 3, 0.3),
}
# Persons, raters, days, the share of scores lost, and the SDs of the person, of rater and day, and of the
# person's interactions with those.
RATINGS = {
    "10 persons, 2 raters who agree": (10, 2, 1, 0.0, 1.0, 0.0, 0.0),
    "100 persons, 2 raters who differ": (100, 2, 1, 0.0, 2.0, 1.5, 0.0),
    "50 persons, 3 raters who differ, unbalanced": (50, 3, 1, 0.25, 2.0, 1.5, 0.0),
    "30 persons, 3 raters and 2 days that differ": (30, 3, 2, 0.0, 1.5, 1.0, 0.5),
    "15 persons, 2 raters and 3 days that differ, unbalanced": (15, 2, 3, 0.2, 0.7, 1.0, 0.5),
    "20 persons, 3 raters and 2 days that differ, 60% lost": (20, 3, 2, 0.6, 1.5, 2.0, 0.5),
    "20 persons, 2 raters and 2 days that agree, no interactions": (20, 2, 2, 0.0, 1.0, 0.0, 0.0),
}
# Persons, raters, the fewest and the most raters of a person, the most repeats, and the SDs of the person,
# the rater and their interaction. These layouts strain the pivots, so other intervals often serve.
PANELS = {
    "15 persons, 1 to 6 of 6 raters, up to 20 repeats": (15, 6, 1, 6, 20, 1.0, 1.0, 0.7),
    "40 persons, 1 to 3 of 3 raters, up to 20 repeats": (40, 3, 1, 3, 20, 0.5, 1.0, 0.3),
    "30 persons, 1 to 20 of 20 raters, no interaction": (30, 20, 1, 20, 4, 1.0, 0.5, 0.0),
    "500 persons, 1 to 40 of 400 raters": (500, 400, 1, 40, 1, 1.0, 0.7, 0.0),
}


def _incidence(data, term):
    codes = data.groupby(term.split(":")).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes]


def _responses(data, sds, rng, noise=1.0):
    """Endless responses with these SDs of the terms and of the residual."""
    columns = np.hstack([sd * _incidence(data, term) for term, sd in sds.items()])
    while True:
        yield columns @ rng.normal(size=columns.shape[1]) + noise * rng.normal(size=len(data))


def _layout(sizes, lost, rng):
    """A full crossing less some rows. Each level of the first factor keeps one."""
    data = pd.DataFrame(np.indices(sizes.values()).reshape(len(sizes), -1).T, columns=list(sizes))
    data = data.sample(frac=1, random_state=rng)
    return data[(rng.random(len(data)) >= lost) | ~data.iloc[:, 0].duplicated()].sort_index()


def _trial_truths(data, sds, noise=1.0):
    """The standard form, Cullis's and Piepho's."""
    z, x, genetic = _incidence(data, "gen"), _incidence(data, "site"), sds["gen"] ** 2
    cells, count = _incidence(data, "gen:site"), z.shape[1]
    others = np.eye(len(data)) * noise**2 + sds["gen:site"] ** 2 * cells @ cells.T
    inverse, centre = np.linalg.inv(others), np.eye(count) - 1 / count
    information = z.T @ (inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)) @ z
    predicted = np.trace(centre @ np.linalg.inv(information + np.eye(count) / genetic)) / (count - 1)
    adjusted = np.trace(np.linalg.pinv(information, 1e-9, hermitian=True)) / (count - 1)
    by_genotype = data.groupby("gen")["site"]
    error = (sds["gen:site"] ** 2 / by_genotype.nunique() + 1 / by_genotype.size()).mean()
    return [genetic / (genetic + error), 1 - predicted / genetic, genetic / (genetic + adjusted)]


def trial_tables(name, **options):
    """The true values, and endless tables of `heritability`."""
    genotypes, sites, plots, lost, genetic, interaction = TRIALS[name]
    rng, sds = np.random.default_rng(1), {"gen": genetic, "gen:site": interaction}
    data = _layout({"gen": genotypes, "site": sites, "plot": plots}, lost, rng)
    formula = "y ~ C(site) + (1|gen) + (1|gen:site)"
    models = (bvc.Model(formula, data.assign(y=y)) for y in _responses(data, sds, rng))
    tables = (bvc.heritability(own, "gen", seed=seed, **options).table for seed, own in enumerate(models))
    return _trial_truths(data, sds), tables


def series_tables(name, **options):
    """The same with several years; or with unequal residuals, which have no standard form."""
    genotypes, sites, years, plots, genetic, by = SERIES[name]
    rng, sds = np.random.default_rng(4), {"gen": genetic, "gen:site": 0.0}
    data = _layout({"gen": genotypes, "site": sites, "year": years, "plot": plots}, 0.0, rng)
    noise = np.array([1, 0.5, 2])[data[by] % 3] if by else 1.0
    formula = "y ~ C(site) + (1|gen) + (1|gen:site)"
    formula += " + C(year) + (1|gen:year) + (1|gen:site:year)" * (years > 1)
    models = (bvc.Model(formula, data.assign(y=y), residual_by=by) for y in _responses(data, sds, rng, noise))
    tables = (bvc.heritability(own, "gen", seed=seed, **options).table for seed, own in enumerate(models))
    return _trial_truths(data, sds, noise)[bool(by) :], tables


def flock_tables(name, **options):
    """The same for the narrow sense, with full and half sibs."""
    sires, dams, litter, records, heritability = FLOCKS[name]
    rng, young = np.random.default_rng(2), np.arange(sires * dams * litter)
    dam, sire, animal = young // litter, young // (litter * dams), young.repeat(records)
    pedigree = bvc.Pedigree({"id": young + 1, "sire": sire + 10_000, "dam": dam + 20_000})
    permanent = 0.2 * (records > 1)
    formula = "y ~ (1|animal)" + " + (1|pe)" * (records > 1)

    def table(seed):
        parents = rng.normal(size=sires)[sire] + rng.normal(size=sires * dams)[dam]
        values = np.sqrt(heritability) * (parents / 2 + rng.normal(0, 0.5**0.5, len(young)))
        values += rng.normal(0, permanent**0.5, len(young))
        y = values[animal] + rng.normal(0, (1 - heritability - permanent) ** 0.5, len(animal))
        model = bvc.Model(formula, {"animal": animal + 1, "pe": animal, "y": y}, related={"animal": pedigree})
        return bvc.heritability(model, "animal", seed=seed, **options).table

    return [heritability], map(table, itertools.count())


def rating_tables(name, **options):
    """The same for G and Phi, in plans of 1 and of 6 raters on the days that were studied."""
    persons, raters, days, lost, own, facet, both = RATINGS[name]
    rng, sds = np.random.default_rng(3), {"person": own, "rater": facet}
    if days > 1:
        sds |= {"day": facet, "person:rater": both, "person:day": both, "rater:day": 0.6 * both}
    data = _layout({"person": persons, "rater": raters, "day": days}, lost, rng)
    return _decision_tables(data, sds, days, rng, options)


def panel_tables(name, **options):
    """The same where most persons have the fewest raters and one score from each, and a few the most."""
    persons, raters, fewest, most, repeats, *spreads = PANELS[name]
    rng, sds = np.random.default_rng(5), dict(zip(["person", "rater", "person:rater"], spreads, strict=True))
    counts = np.resize([fewest, fewest, most, fewest, fewest + 1], persons)
    chosen = np.concatenate([rng.choice(raters, count, replace=False) for count in counts])
    data = pd.DataFrame({"person": np.repeat(np.arange(persons), counts), "rater": chosen})
    data = data.loc[data.index.repeat(np.resize([1, 1, repeats, 1], len(data)))].reset_index(drop=True)
    if repeats == 1:
        del sds["person:rater"]
    return _decision_tables(data, sds, 1, rng, options)


def _decision_tables(data, sds, days, rng, options):
    sizes, truths = {"rater": [1, 6]} | ({"day": days} if days > 1 else {}), []
    for planned in sizes["rater"]:
        errors = {
            term: sd**2 / (planned if "rater" in term else 1) / (days if "day" in term else 1)
            for term, sd in (sds | {"person:rater:day": 1.0}).items()
        }
        relative = sum(error for term, error in errors.items() if "person" in term)
        truths += [sds["person"] ** 2 / relative, sds["person"] ** 2 / sum(errors.values())]
    formula = "y ~ " + " + ".join(f"(1|{term})" for term in sds)
    models = (bvc.Model(formula, data.assign(y=y)) for y in _responses(data, sds, rng))
    return truths, (
        bvc.generalizability(model, "person", sizes, seed=seed, **options).table
        for seed, model in enumerate(models)
    )


def covered(truths, tables, runs=RUNS):
    """The percentage of the classical and of the posterior intervals that hold the truth, (2, rows)."""
    hits = [
        [(table[f"{own}lower"] <= truths) & (truths <= table[f"{own}upper"]) for own in ("", "posterior_")]
        for table in itertools.islice(tables, runs)
    ]
    return 100 * np.mean(hits, axis=0)


def reliability_coverage():
    """Of the 95% intervals: the classical one, and after the slash the posterior one."""
    warnings.simplefilter("ignore")
    sampling.mixing_cautions = lambda *_: []
    heritabilities._MOST_DRAWS = heritabilities._FEWEST_DRAWS  # as in a large trial
    for titles, settings, study in [
        (("Trial", "Standard", "Cullis", "Piepho"), TRIALS, trial_tables),
        (("Series", "Standard", "Cullis", "Piepho"), SERIES, series_tables),
        (("Pedigree and heritability", "Narrow"), FLOCKS, flock_tables),
        (("Ratings", "G, 1 rater", "Phi, 1 rater", "G, 6 raters", "Phi, 6 raters"), RATINGS, rating_tables),
        (("Panel", "G, 1 rater", "Phi, 1 rater", "G, 6 raters", "Phi, 6 raters"), PANELS, panel_tables),
    ]:
        heading(*titles)
        for name in settings:
            cells = ["{:.1f} / {:.1f}".format(*pair) for pair in covered(*study(name, **SAMPLING)).T]
            row(name, *[""] * (len(titles) - 1 - len(cells)), *cells)
