"""The ways that a cell says it has no value."""

from __future__ import annotations

from bvc._support.errors import DataError
from bvc._tables.column import Column, Mask, mask
from bvc._tables.grid import UNCALCULATED, is_number
from bvc._tables.options import option

# "ND" and "n.d." are not here: a value below the detection limit is not missing at random.
_WORDS = ("na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "missing")
USUAL_MISSING = frozenset(
    [spelling for word in _WORDS for spelling in (word, word.upper(), word.title())]
    + ["NaN", "-NaN", "#NV", "\\N", ".", "-", "--", "–", "—", "?", "*"]
)
# Among labels these may be levels, such as no treatment, even where the others are numbered.
_NONE = frozenset(["none", "None", "NONE"])
_MAY_BE_LEVELS = _NONE | {"-", "--", "–", "—"}
_ALSO_NAMES = frozenset(["Na", "Nan"])
# A fixed factor often has a level for the unknown, and a gene may be null.
_ALSO_WORDS = frozenset(["null", "Null", "missing", "Missing", "MISSING", "?"])
_NEVER_NAMES = USUAL_MISSING - _MAY_BE_LEVELS - _ALSO_NAMES - _ALSO_WORDS
SPREADSHEET_ERRORS = (
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"),
    *("#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", *(f"Err:{code}" for code in range(501, 541)), UNCALCULATED),
)


def find_missing(column: Column, spellings: tuple[str, ...] | None) -> Mask:
    """Mark the empty cells and those in `spellings`, or in the usual ones if that is None."""
    return mask(column.text.isin(["", *(USUAL_MISSING if spellings is None else spellings)]))


def missing_among_labels(labels: set[str], bare_na: bool | None) -> list[str]:
    """The usual spellings of missing that cannot be levels beside these other labels."""
    spellings, others = labels & USUAL_MISSING, labels - USUAL_MISSING
    if not spellings or not others:
        return []
    if all(map(is_number, others)):
        return sorted(spellings - _MAY_BE_LEVELS)
    if _has_signs(others):
        return []
    capitals = sum(len(label) > 1 and label.isalpha() and label.isupper() for label in others)
    beside_codes = capitals >= len(others) / 3
    may_be_a_code = beside_codes if bare_na is None else not bare_na
    return sorted(spellings & _NEVER_NAMES - ({"NA"} if may_be_a_code else set()))


def doubtful_among_labels(labels: set[str], is_grouping: bool) -> list[str]:
    """Of the spellings that are left, those that may or may not be levels, as NA may be beside EU.

    A level of unknowns does no harm in a fixed factor. In a grouping it would join unrelated rows.
    """
    spellings, others = labels & USUAL_MISSING, labels - USUAL_MISSING
    if not spellings or not others or _has_signs(others):
        return []
    if not is_grouping:
        return sorted(spellings & _NEVER_NAMES)
    # "None" is how Python writes an unknown lot, but beside words it is no treatment.
    are_codes = all(len(label) == 1 or any(map(str.isdigit, label)) for label in others)
    return sorted(spellings - _ALSO_NAMES - (_NONE - {"None"} if are_codes else _NONE))


def _has_signs(labels: set[str]) -> bool:
    """Whether the labels are a scale of stars or signs."""
    return sum(not any(map(str.isalnum, label)) for label in labels) >= len(labels) / 2


def refuse_spreadsheet_errors(column: Column, among: Mask) -> None:
    errors = mask(column.text.isin(SPREADSHEET_ERRORS)) & among
    if not errors.any():
        return
    if column.first(errors) == UNCALCULATED:
        raise DataError(
            f"{column.point_at(errors)} is a formula whose value was never saved. "
            "Open the workbook in a spreadsheet program and save it again."
        )
    raise DataError(
        f"{column.point_at(errors)} is a spreadsheet error. Correct the formula, or count it as missing "
        f"with {option('missing', column.first(errors))}."
    )
