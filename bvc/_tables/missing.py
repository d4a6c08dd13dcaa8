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
_MAY_BE_LEVELS = frozenset(["none", "None", "NONE", "-", "--", "–", "—"])
_NEVER_NAMES = frozenset(["*", ".", "<NA>", "#N/A", "#NV", "\\N"])
SPREADSHEET_ERRORS = (
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"),
    *("#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", *(f"Err:{code}" for code in range(501, 541)), UNCALCULATED),
)


def find_missing(column: Column, spellings: tuple[str, ...] | None) -> Mask:
    """Mark the empty cells and those in `spellings`, or in the usual ones if that is None."""
    return mask(column.text.isin(["", *(USUAL_MISSING if spellings is None else spellings)]))


def missing_among_labels(labels: set[str], bare_na: bool) -> list[str]:
    """The usual spellings of missing that cannot be levels beside these other labels."""
    spellings, others = labels & USUAL_MISSING, labels - USUAL_MISSING
    if not spellings or not others:
        return []
    if all(map(is_number, others)):
        return sorted(spellings - _MAY_BE_LEVELS)
    if not all(any(character.isalnum() for character in label) for label in others):
        return []  # a scale of stars or signs
    return sorted(spellings & (_NEVER_NAMES | ({"NA"} if bare_na else set())))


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
