"""Speed beside the peers, in the same run."""

import functools
import time

import numpy as np
import pandas as pd
import peers
from measuring import heading, ratio, row, timed, worst_ess
from references import LARGE, table, usual_model

import bvc

# name: (aim, draws a chain for bvc, then (draws, warm-up, chains) for nutpie and for JAGS)
SMALL = ((10_000, 400, 4), (10_000, 500, 4))
SETS = {
    "dyestuff": (20, 10_000, *SMALL),
    "pastes": (20, 10_000, *SMALL),
    "penicillin": (20, 10_000, *SMALL),
    "ScotsSec": (20, 10_000, (10_000, 400, 4), (2000, 200, 2)),
    "Chem97": (200, 1000, (1000, 300, 2), (300, 50, 1)),
    "InstEval": (200, 1000, (1000, 300, 2), (60, 15, 1)),
}


def problem(name):
    """The frame, the formula, and the same data as arrays for the peers."""
    data, model = table(name), usual_model(name)
    groups = [data.groupby(term.split(":")).ngroup().to_numpy() for term in model.components[:-1]]
    return data, model.formula, data[model.formula.split()[0]].to_numpy(float), groups


def variances(post):
    return np.dstack([post.draws("variance", name) for name in post.components])


def sampling():
    """The worst component's bulk ESS per CPU second, from DataFrame to draws."""
    heading("Data", "bvc", "nutpie, centred", "nutpie, non-centred", "JAGS", "Ratio to the best", "Aim")
    for name, (aim, draws, for_nutpie, for_jags) in SETS.items():
        data, formula, y, groups = problem(name)

        def run(data=data, formula=formula, draws=draws):
            return bvc.Model(formula, data).sample(draws=draws, seed=1)

        run()
        seconds, post = timed(run, repeats=3, clock=time.process_time)
        forms = [functools.partial(peers.pymc_model, y, groups, centred) for centred in (True, False)]
        others = [peers.nutpie(form, *for_nutpie) for form in forms]
        others.append(peers.jags(y, groups, *for_jags))
        ours = worst_ess(variances(post)) / seconds
        row(name, ours, *others, ratio(ours, max(filter(None, others), default=None)), aim)


def lme4():
    """Wall seconds from DataFrame to the REML fit, and to InstEval's posterior and moment estimates."""
    heading("Data", "bvc REML, ms", "lme4, ms", "Ratio", "Aim", "Gain in log-likelihood")
    for name in SETS:
        data, formula, y, groups = problem(name)
        repeats = 3 if name == "InstEval" else 7 if name in LARGE else 41
        bvc.Model(formula, data).fit("reml")
        seconds, fit = timed(lambda data=data, formula=formula: bvc.Model(formula, data).fit("reml"), repeats)
        peer = peers.lme4(y, groups, repeats) or {}
        gain = f"{fit.loglik - peer['loglik']:.1e}" if peer else None
        theirs = peer.get("seconds")
        row(
            name,
            1000 * seconds,
            theirs and 1000 * theirs,
            ratio(theirs, seconds),
            10 if name == "InstEval" else 1,
            gain,
        )
    bvc.Model(formula, data).sample(seed=1)
    seconds, post = timed(lambda: bvc.Model(formula, data).sample(seed=1), 3)
    print()
    heading("InstEval posterior, s", "Least ESS", "lme4 point estimate, s", "Ratio", "Aim")
    row(seconds, worst_ess(variances(post)), theirs, ratio(theirs, seconds), 5)
    print()
    heading("InstEval by", "Seconds", "lme4's REML over it", "Aim")
    for method in ("henderson3", "minque1"):
        seconds, _ = timed(lambda method=method: bvc.Model(formula, data).fit(method), 3)
        row(method, seconds, ratio(theirs, seconds), 1)


def icc():
    """The six classical forms for 60,000 targets and 2 raters."""
    rng, target, rater = np.random.default_rng(0), np.repeat(np.arange(60_000), 2), np.tile([0, 1], 60_000)
    rating = rng.normal(size=60_000)[target] + 0.2 * rater + rng.normal(size=120_000)
    data = pd.DataFrame({"target": target, "rater": rater, "rating": rating})
    seconds, found = timed(lambda: bvc.icc(data, "target", "rater", "rating", posterior=False), 9)
    theirs, values = peers.pingouin(data)
    gap = None if values is None else f"{np.abs(found.table['estimate'].to_numpy() - values).max():.0e}"
    heading("bvc, s", "pingouin, s", "Ratio", "Aim", "Largest difference")
    row(seconds, theirs, ratio(theirs, seconds), 10, gap)
