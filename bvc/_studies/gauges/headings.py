"""What the names of a gauge study's columns tell of its layout."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from bvc._support.errors import DataError, listing
from bvc._tables import match_column
from bvc._tables.headings import Headings
from bvc._tables.names import name_key

_WORDS = {
    "part": r"parts?|pieces?|samples?|items?|units?|p",
    "operator": r"operators?|appraisers?|inspectors?|technicians?|analysts?|op|oper",
    "trial": r"trials?|rep(eat|licate|etition)?s?|runs?|measurements?|meas|readings?|[tmr]",
    "measurement": r"measurements?|(measured )?values?|readings?|results?",
}
_BOOKKEEPING = re.compile(
    r"(run|std|standard) ?order|order|row|index|id|date|time|unnamed.*|nominal|target|tolerance|[ul]sl"
)
_NUMBER = r"[\s_.#-]*\d+(?:[.,]0+)?"
# What programs, and forms in other languages, put before a column's number.
_PLAIN = (
    r"[vxy]|val(?:ue)?|result|test|obs|try|messung|messwert|versuch|wiederholung|essai|mesure|medida|"
    r"medici[oó]n|prueba|ensayo|misura|prova|meting|"
)
_ORDINAL = re.compile(rf"(\d+(st|nd|rd|th)|first|second|third|fourth|fifth)([\s_.]*({_WORDS['trial']}))?")
_NUMBERED = re.compile(rf"(?i)(.*?)(?:(?:^|[\s_.:-]+)(?:{_WORDS['trial']}))?[\s_.:#-]*\d+")


@dataclass(frozen=True)
class Stacking:
    """The columns to stack, and what their names tell: "part", "trial", "operator" or "named operator"."""

    wide: list[str]
    role: str


def is_called(role: str, name: str) -> bool:
    """Whether this is a usual name for the role's column."""
    return bool(re.fullmatch(rf"({_WORDS[role]})([\s_.]*(id|no\.?|nr\.?|number|name|#))?", name_key(name)))


def is_bookkeeping(name: str) -> bool:
    """Whether the column is one that a study has no use for, such as the order of the runs."""
    key = name_key(name)
    is_trial = is_called("trial", name) and not key.startswith(("meas", "read"))
    return is_trial or bool(_BOOKKEEPING.fullmatch(key))


def holds_trials(name: str) -> bool:
    """Whether the column numbers the trials. Beside columns of readings, R is their range."""
    return is_called("trial", name) and name_key(name) != "r"


def _count_up(words: str, names: list[str]) -> bool:
    """Whether the names are one of these words, the same in all, and then a number."""
    matches = [re.fullmatch(rf"({words}){_NUMBER}", name_key(name)) for name in names]
    return all(matches) and len({match[1] for match in matches if match}) == 1


def are_numbered(role: str, names: list[str]) -> bool:
    """Whether the names say that each column is one of the role's, as "Trial 1" does and "V1" does not."""
    return _count_up(_WORDS[role], names)


def find(role: str, given: str | None, names: list[str]) -> str | None:
    """The role's column. Under the default name, one of the usual other names will do, or none."""
    if given is None:
        return None
    if given != role or role in map(name_key, names):
        return str(match_column(given, names))
    candidates = [name for name in names if is_called(role, name)]
    if len(candidates) > 1:
        raise DataError(
            f"The {role} could be {listing(candidates)}. Name the column with {role}= (--{role})."
        )
    return candidates[0] if candidates else None


def form_of(headings: Headings, columns: dict[str, str], candidates: list[str], wide: Any) -> Stacking | None:
    """The stacked columns tell the role that has no column of its own. None is for names that leave doubt.

    `candidates` are the columns that could hold readings.
    """
    role = "part" if "part" not in columns else "trial" if "operator" in columns else "operator"
    if wide is not None:
        return Stacking([wide] if isinstance(wide, str) else list(wide), role)
    if headings.upper and role != "trial":
        return _under_two_rows(headings, role)
    are_ordinals = role != "part" and all(_ORDINAL.fullmatch(name_key(name)) for name in candidates)
    are_plain = are_ordinals or _count_up(_PLAIN, candidates)
    if role == "operator" and (are_plain or are_numbered("trial", candidates)):
        role = "trial"
    if role == "operator":
        is_clear = all(map(_NUMBERED.fullmatch, candidates)) and len(set(map(operator_of, candidates))) > 1
    elif are_plain:  # such names stand for parts if the trials have a column, and otherwise for trials
        has_trials = any(map(holds_trials, headings.names.values()))
        is_clear = has_trials == (role == "part")
    else:
        is_clear = are_numbered(role, candidates)
    return Stacking(candidates, role) if is_clear and len(candidates) > 1 else None


def _under_two_rows(headings: Headings, role: str) -> Stacking | None:
    """The upper row names the parts as a whole, or the operators, or the trials with the operators below."""
    upper, lower = (list(dict.fromkeys(row.values())) for row in (headings.upper, headings.lower))
    if role == "part":
        is_clear = all(is_called("part", name) or are_numbered("part", [name]) for name in upper)
        return Stacking(upper, role) if is_clear else None
    are_trials = [are_numbered("trial", row) or _count_up(_PLAIN, row) for row in (upper, lower)]
    if len(upper) == 1:
        return Stacking(upper, "named operator" if is_called("operator", upper[0]) else "trial")
    return Stacking(lower if are_trials[0] and not are_trials[1] else upper, "named operator")


def operator_of(heading: str) -> str:
    """Of "A Trial 1", "A 1" or "A1", that is A. "Operator 1" has no number of a trial."""
    numbered = _NUMBERED.fullmatch(heading)
    return heading if numbered is None or is_called("operator", numbered[1]) else numbered[1]
