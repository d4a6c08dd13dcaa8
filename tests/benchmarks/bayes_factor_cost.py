"""What a Bayes factor costs, beside the posterior itself."""

from measuring import heading, row
from sensitivity_cost import seconds

TERMS = [
    ("pastes", "batch"),
    ("pastes", "batch:cask"),
    ("sleepstudy", "subject"),
    ("sleepstudy", "days|subject"),
    ("sleepstudy", "Intercept|subject"),
    ("cbpp", "herd"),
]


def bayes_factor_cost():
    """At the default prior, with its two other scales."""
    heading("Data", "Term", "Posterior, s", "Bayes factor, s", "Ratio", "Aim")
    for name, term in TERMS:
        once = seconds(name, lambda model: model.sample(seed=1))
        factor = seconds(name, lambda model, term=term: model.bayes_factor(term, seed=1))
        row(name, term.replace("|", r"\|"), once, factor, factor / once, "2 or less")
