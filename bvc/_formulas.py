"""What the studies and the command line ask of a formula before any model is declared."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bvc._design.assembly.source import frame_for
from bvc._design.formula.arguments import related_groupings, with_all_terms_random, with_family, with_residual
from bvc._design.formula.parser import parse_formula


def response_column(formula: str) -> str | None:
    """The column that is a formula's response, or None if the response is computed from one."""
    response = parse_formula(formula).response.expression
    return response.value if response.head == "column" else None


def columns_of(formula: str) -> tuple[list[str], list[str]]:
    """The columns that its response is computed from, and all that it uses."""
    parsed = parse_formula(formula)
    return list(parsed.response.expression.columns()), list(parsed.columns)


def shared_table(
    formulas: Sequence[str],
    data: Any,
    read: Mapping[str, Any] | None,
    residual: tuple[str | None, str | None, str | None],
    summaries: Sequence[object],
    family: str | None,
    by: str | None = None,
) -> pd.DataFrame:
    """Read a file once for several models, which have this residual_by, weights and known_variance.

    `by` is a further column of labels.
    """
    parsed = [with_family(with_residual(parse_formula(text), *residual), family, None) for text in formulas]
    return frame_for(parsed, data, read, summaries, [by] if by else [])


def as_precision_formula(formula: str) -> str:
    """The formula with every factor random."""
    return with_all_terms_random(formula)


def factors_of(formula: str) -> list[str]:
    """The columns that its random terms group by."""
    return list(parse_formula(formula).grouping_columns)


def related_in(formula: str, related: Mapping[str, Any]) -> dict[str, Any]:
    """Those of these relationships whose groupings the formula has."""
    return {name: related[name] for name in related_groupings(parse_formula(formula), related)}
