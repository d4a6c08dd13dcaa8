"""The words for rows that vary more or less than their family allows, and the term that would mend it."""

from __future__ import annotations

import itertools

from bvc._design.formula.parts import quoted
from bvc._design.record import Design
from bvc._design.rows.observations import require_rows
from bvc._support.arrays import group_rows

# A check warns if data from the fitted model would be so extreme less often than this.
CHECK_BELOW = 0.005


def row_term(design: Design) -> str | None:
    """The random term that has a level for each row, if there is one."""
    return next((term.name for term in design.terms if term.counts.max() == 1 and not term.related), None)


def shows_its_variance(design: Design) -> bool:
    """Whether a row can show more than its mean. A single trial cannot."""
    trials = require_rows(design).trials
    return not design.family.has_trials or (trials is not None and trials.max() > 1)


def can_show_dispersion(design: Design) -> bool:
    """Whether it can, and no term takes up what it shows."""
    return shows_its_variance(design) and row_term(design) is None


def _term_to_add(design: Design) -> str:
    """In the model's own columns, if some of them tell all rows apart."""
    names, cells = list(design.factors), len(design.counts)
    for count in range(1, min(len(names), 4) + 1) if design.counts.max() == 1 else ():
        for factors in itertools.combinations(names, count):
            codes, sizes = zip(
                *((design.factors[n].codes, len(design.factors[n].labels)) for n in factors), strict=True
            )
            if len(group_rows(list(codes), list(sizes), cells)[1]) == cells:
                return f"Add the term (1|{':'.join(map(quoted, factors))}), which has a level for each row"
    return "Add a column row that numbers the rows, and the term (1|row)"


def overdispersion_text(design: Design, ratio: float) -> str:
    """For a variance about the fit that is this many times the family's."""
    return (
        f"Overdispersion: the rows vary {ratio:.2g} times as much about the fit as a {design.family.title} "
        f"response allows. The variances and ICCs may then be too large, and the intervals too narrow. "
        f"{_term_to_add(design)}."
    )


def underdispersion_text(design: Design, ratio: float) -> str:
    """The same for one that is too small."""
    return (
        f"Underdispersion: the rows vary only {ratio:.2g} times as much about the fit as a "
        f"{design.family.title} response would. The variances and ICCs are then too small. The normal family "
        "may suit these data."
    )


def zeros_text(design: Design, observed: int, expected: float) -> str:
    """For too many rows without an event."""
    remedy = "bvc has no zero-inflated family: fit whether a row is 0 as a binomial response of its own"
    if row_term(design) is None:
        remedy = f"{_term_to_add(design)}. If the excess stays, note that {remedy}"
    return f"Excess zeros: {observed:,} rows are 0, and the model predicts about {expected:,.0f}. {remedy}."
