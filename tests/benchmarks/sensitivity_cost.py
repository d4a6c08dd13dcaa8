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
# Here a probability still nears the threshold where reweighting ends, so its curve is sampled further.
TIPPING = {
    "pastes": {"passes": "100 * sqrt(total) / mean < 6.5", "share": "batch / total < 0.3"},
    "sleepstudy": {"passes": "100 * sqrt(total) / mean < 20", "slope": "days > 8"},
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
    asked = [(name, name, ask) for name, (_, ask) in CASES.items()]
    for title, name, ask in asked + [
        (f"{name}, curves sampled further", name, ask) for name, ask in TIPPING.items()
    ]:
        once = seconds(name, lambda model: model.sample(seed=1))
        whole = seconds(name, lambda model, ask=ask: bvc.sensitivity(model, ask=ask, seed=1))
        printed = seconds(name, lambda model, ask=ask: repr(bvc.sensitivity(model, ask=ask, seed=1)))
        row(title, once, whole, whole / once, "5 or less", printed, printed / once)
