"""REML with slopes, unequal residuals and several traits, against lme4 and nlme."""

import time

import numpy as np
import peers
from measuring import heading, ratio, row, timed
from structure_cases import CASES, case_data
from threadpoolctl import threadpool_limits

import bvc

ROUNDS = 3
# The cases that lme4 cannot fit. It takes the others' formulas as they are.
NLME = {
    "orthodont_variance_by_group": "lme(distance ~ age * sex, d, list(subject = pdDiag(~ 0 + sex)), "
    "weights = varIdent(form = ~ 1 | sex))",
    "ratpup_residual_by_group": "lme(weight ~ treatment * sex + lsize, d, ~ 1 | litter, "
    "weights = varIdent(form = ~ 1 | treatment))",
    "gcsemv_missing_trait": "lme(score ~ 0 + trait + trait:gender, d, ~ 0 + trait | school, "
    "corSymm(form = ~ as.integer(trait) | school / pupil), varIdent(form = ~ 1 | trait))",
}


def peer_fit(name, data, repeats):
    """The CPU seconds of one warm fit in R, and its log-likelihood."""
    weights = CASES[name]["arguments"].get("weights", "NULL")
    call = NLME.get(name, f"lmer({CASES[name]['formula']}, d, weights = {weights}, control = quick)")
    if name == "gcsemv_missing_trait":
        kept = ["pupil", "school", "gender"]
        data = data.assign(pupil=data.index).melt(kept, ["written", "course"], "trait", "score").dropna()
    return peers.structures(data, call, repeats)


def own_fit(name, data, repeats):
    """The same for bvc, with the declaration."""

    def fits():
        return [
            bvc.Model(CASES[name]["formula"], data, **CASES[name]["arguments"]).fit() for _ in range(repeats)
        ]

    seconds, found = timed(fits, clock=time.process_time)
    return seconds / repeats, found[-1]


def structures():
    heading(
        "Case",
        "bvc, ms",
        "Peer",
        "Peer, ms",
        "Times faster",
        "Log-likelihood above the peer's",
        "summary(), s",
    )
    for name, case in CASES.items():
        data, ours, theirs, peer = case_data(name), [], [], None
        repeats = {"gcsemv_missing_trait": 1, "egsingle": 3, "carrots": 5}.get(name, 20)
        with threadpool_limits(1):
            own_fit(name, data, 1)
            for _ in range(ROUNDS):  # in turns, so that both meet the same load
                seconds, fit = own_fit(name, data, repeats)
                ours.append(1000 * seconds)
                if "known_variance" not in case["arguments"] and (peer := peer_fit(name, data, repeats)):
                    theirs.append(1000 * peer["seconds"])
            summary = timed(fit.summary, clock=time.process_time)[0]
        own, other = np.median(ours), np.median(theirs) if theirs else None
        compared = [
            "nlme" if name in NLME else "lme4",
            other,
            ratio(other, own),
            peer and fit.loglik - peer["loglik"],
        ]
        row(
            name, own, *(["none", "", "", ""] if "known_variance" in case["arguments"] else compared), summary
        )
