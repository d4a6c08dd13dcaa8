"""What a whole sensitivity analysis costs, beside the posterior itself."""

import time
from pathlib import Path

from measuring import heading, row, timed

import bvc

CV = "100 * sqrt(total) / mean < 8"
CBPP = Path(__file__).parents[1] / "reference" / "families" / "cbpp.csv"
CASES = {
    "pastes": ("strength ~ 1 + (1|batch/cask)", {"passes": CV, "batch": "sqrt(batch)"}),
    "sleepstudy": ("reaction ~ days + (days|subject)", {"passes": CV, "slope": "days"}),
    "cbpp": (
        "cbind(incidence, size - incidence) ~ period + (1|herd)",
        {"small": "sqrt(herd) < 1", "fall": "`period[T.p4]`"},
    ),
}


def seconds(name, work):
    """The median of CPU times, each on a new model so that nothing is remembered. The first is left out."""
    formula, _ = CASES[name]
    data, family = (CBPP, "binomial") if name == "cbpp" else (bvc.datasets.load(name), "normal")
    models = [bvc.Model(formula, data, family=family) for _ in range(8)]
    work(models.pop())
    return timed(lambda: work(models.pop()), len(models), time.process_time)[0]


def sensitivity_cost():
    """The default priors and two questions. Printing also computes the classical results."""
    heading("Data", "Posterior, s", "Sensitivity, s", "Ratio", "Aim", "Printed too, s", "Ratio")
    for name, (_, ask) in CASES.items():
        once = seconds(name, lambda model: model.sample(seed=1))
        whole = seconds(name, lambda model, ask=ask: bvc.sensitivity(model, ask=ask, seed=1))
        printed = seconds(name, lambda model, ask=ask: repr(bvc.sensitivity(model, ask=ask, seed=1)))
        row(name, once, whole, whole / once, "5 or less", printed, printed / once)
