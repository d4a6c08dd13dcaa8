"""One model under several priors, and whether its answers survive the choice."""

from bvc._studies.prior_sensitivity.analysis import Asking, sensitivity, sensitivity_of
from bvc._studies.prior_sensitivity.inquiry import Figure, Inquiry, inquiry_of
from bvc._studies.prior_sensitivity.result import Sensitivity
from bvc._studies.prior_sensitivity.shifts import RULE

__all__ = [
    "RULE",
    "Asking",
    "Figure",
    "Inquiry",
    "Sensitivity",
    "inquiry_of",
    "sensitivity",
    "sensitivity_of",
]
