"""The words for successes, failures and trials."""

from __future__ import annotations

import re
from collections.abc import Sequence

NAMES_FAILURES = re.compile(
    r"(?i)(n[._]?)?(fail|failed|failures?|miss|misses|no|non.+|neg|negatives?|absent)"
)

# Each is a success, then its failure. Case does not matter.
_PAIRS = """
    pass/fail passed/failed p/f yes/no y/n true/false t/f success/failure success/fail present/absent
    positive/negative pos/neg +/- good/bad accept/reject accepted/rejected ok/nok ok/ng ok/fail go/nogo
    correct/incorrect correct/wrong right/wrong hit/miss win/loss won/lost case/control event/censored
    ja/nein ja/nee ja/nej oui/non si/no sí/no sì/no sim/não tak/nie да/нет wahr/falsch io/nio 1/0
"""
_SUCCESSES, _FAILURES = map(set, zip(*(pair.split("/") for pair in _PAIRS.split()), strict=True))
_NEGATIONS = ("not", "non", "no", "un", "in", "nicht")


def success_among(labels: Sequence[str]) -> int:
    """The place of the success: the label that says so, or else the later one, as in R."""
    first, second = ("".join(label.casefold().split()) for label in labels)
    first, second = (
        word.replace("-", "").replace("_", "").replace(".", "") or word for word in (first, second)
    )
    is_negated = any(second == prefix + first for prefix in _NEGATIONS)
    if is_negated or (first in _SUCCESSES and second in _FAILURES):
        return 0
    # pandas orders categories by code point, which puts "Healthy" before "diseased". That is no choice.
    is_by_code_point = labels[0] < labels[1] and labels[0].casefold() > labels[1].casefold()
    is_known = (second in _SUCCESSES and first in _FAILURES) or any(
        first == each + second for each in _NEGATIONS
    )
    return 0 if is_by_code_point and not is_known else 1
