"""Terms whose levels are not just their rows' labels: those of a pedigree or a matrix, and overlays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from bvc._design.formula.parts import Bar, Formula
from bvc._design.rows.columns import label_order
from bvc._design.terms import Term
from bvc._relations.labels import LabelTexts
from bvc._structures.covariances.among import AmongLevels
from bvc._structures.covariances.independent import Independent
from bvc._structures.covariances.matrix import ByMatrix
from bvc._structures.covariances.pedigree import ByPedigree
from bvc._support.arrays import Array, Matrix
from bvc._support.errors import DataError, listing

if TYPE_CHECKING:
    from bvc._relations.ancestry import Ancestry
    from bvc._relations.matrices import KnownMatrix

MAX_ANCESTORS = 500_000

Relations = Mapping[str, "Ancestry | KnownMatrix"]  # by the name of the grouping


def member_labels(
    bar: Bar, codes: Mapping[str, Array], levels: Mapping[str, pd.Index]
) -> tuple[LabelTexts, Array]:
    """The distinct labels of a grouping, and those that each row has, (rows, memberships)."""
    of_column = {name: LabelTexts.of(levels[name]) for name in bar.factors}
    members = []
    for member in bar.overlay.columns() if bar.overlay else [""]:
        names = [member if part is bar.overlay else part.value for part in bar.parts]
        first, *others = (of_column[name].texts[codes[name]] for name in names)
        members.append(sum((":" + texts for texts in others), first))
    numbers, distinct = pd.factorize(np.column_stack(members).ravel())
    were_numbers = len(bar.parts) == 1 and all(labels.were_numbers for labels in of_column.values())
    return LabelTexts(distinct, were_numbers), numbers.reshape(-1, len(members))


def membership_matrix(bar: Bar, places: Array, levels: int) -> Matrix:
    """Each row's weight on each level, from the levels that it has, (rows, memberships)."""
    rows, count = places.shape
    weight = 1 / count if bar.is_mean else 1.0
    entries = (np.arange(rows, dtype=np.int32).repeat(count), places.ravel().astype(np.int32))
    return sparse.csr_array((np.full(places.size, weight), entries), shape=(rows, levels))


def with_memberships(
    term: Term,
    bar: Bar,
    cells: tuple[Mapping[str, Array], Mapping[str, pd.Index], Array],
    known: Ancestry | KnownMatrix | None,
) -> Term:
    """A grouping's intercept with its real levels. `cells` are their codes, the labels, and their weights."""
    codes, levels, weights = cells
    recorded, numbers = member_labels(bar, {name: codes[name][term.members] for name in bar.factors}, levels)
    if known is None:
        order = label_order(recorded.index)
        labels, places = LabelTexts(recorded.texts[order], recorded.were_numbers), np.argsort(order)
    else:
        known = known.named_as(recorded)
        labels, places = known.labels, known.labels.find(recorded)
        refuse_absent(term.name, recorded.texts[places < 0], known)
    memberships = membership_matrix(bar, places[numbers], len(labels))
    among: AmongLevels = Independent(len(labels))
    if known is not None:
        among = _related(term.name, known, memberships.power(2).T @ np.bincount(term.codes, weights))
    return replace(term, among=among, labels=labels, memberships=memberships, is_overlay=bool(bar.overlay))


def _related(name: str, known: Ancestry | KnownMatrix, weights: Array) -> ByPedigree | ByMatrix:
    from bvc._relations.matrices import KnownMatrix

    recorded = np.flatnonzero(weights)
    if isinstance(known, KnownMatrix):
        if not known.values.diagonal()[recorded].any():
            raise DataError(f"The matrix of {name} is zero for every level that has records.")
        return ByMatrix(known, recorded, weights[recorded])
    used = known.with_ancestors(recorded)
    if len(used) > MAX_ANCESTORS:
        raise DataError(
            f"The levels of {name} and their ancestors are {len(used):,} individuals; the limit is "
            f"{MAX_ANCESTORS:,}. Leave out the oldest generations, or fit a part of the population."
        )
    return ByPedigree(known, used)


def in_cheapest_forms(groupings: list[Term], formula: Formula, residual_groups: int) -> list[Term]:
    """A matrix keeps its eigenvectors only if its equations are then diagonal, and few others meet them."""
    levels, cheapest = sum(len(term.recorded) for term in groupings), []
    for term in groupings:
        has_slopes = any(bar.slopes for bar in formula.random if bar.name == term.name)
        is_diagonal = residual_groups == 1 and not (has_slopes or term.is_overlay or formula.family)
        if term.related and not (is_diagonal and levels < 1.15 * len(term.recorded)):
            term = replace(term, among=term.related.in_sparse_equations())
        cheapest.append(term)
    return cheapest


def refuse_absent(name: str, absent: Array, known: Ancestry | KnownMatrix) -> None:
    """Refuse these levels, which a pedigree or a matrix lacks."""
    if not len(absent):
        return
    remedy = (
        "Add a row for each, with its parents empty if they are unknown"
        if known.kind == "pedigree"
        else "Add them to it"
    )
    hint = ""
    if pairs := known.labels.lookalikes(absent[:100]):
        hint = f" It has {pairs[0][1]!r}, which is not spelled as {pairs[0][0]!r}."
    elif any(text.endswith(f":{absent[0]}") for text in known.labels.texts):
        hint = f" Its IDs repeat across families, so group by both, as in (1|family:{name})."
    elif {"0", "*", "NA"}.intersection(absent):
        hint = " If such a label means unknown, make it a missing value, and its rows are dropped."
    raise DataError(
        f"{len(absent):,} level(s) of {name} are not in its {known.kind}: {listing(absent, 8)}.{hint} "
        f"{remedy}, or remove their rows. It was read as {known.describe()}."
    )


def refuse_unrelated(groupings: list[Term]) -> None:
    """Refuse a pedigree that says nothing. The dams of a maternal term may well be unrelated."""
    on_pedigree: dict[Ancestry, list[Term]] = {}
    for term in groupings:
        if isinstance(term.among, ByPedigree):
            on_pedigree.setdefault(term.among.known, []).append(term)
    for pedigree, terms in on_pedigree.items():
        if all(pedigree.are_unrelated(term.recorded) for term in terms):
            raise DataError(
                f"The pedigree shows no relatives among the {len(terms[0].recorded):,} levels of "
                f"{terms[0].name} that have records "
                f"({listing(pedigree.labels.texts[terms[0].recorded], 4)}), so it says nothing of genetic "
                f"variance. Check their parents and the IDs. It was read as {pedigree.describe()}."
            )


def row_squares(term: Term, has_trait: Array, counts: Array) -> Array:
    """What a row of each cell has on the diagonal of V, for an intercept of variance 1.

    A pedigree counts as 1, and a matrix as its mean diagonal over the cells that have the trait.
    """
    assert term.memberships is not None
    squared = term.memberships.power(2)
    squares = (squared @ np.ones(term.size))[term.codes]
    if not term.related:
        return squares
    rows = counts * has_trait
    return squares * (rows @ (squared @ term.related.nominal_variances)[term.codes]) / (rows @ squares)


def shared_groupings(groupings: list[Term], nested: Array) -> Array:
    """Whether two rows in one level of a grouping have the same effect of another."""
    shared, rng = nested | np.eye(len(groupings), dtype=bool), np.random.default_rng(0)
    if all(term.memberships is None for term in groupings):
        return shared
    for outer, other in enumerate(groupings):
        marks = other.by_group(rng.random(other.size))[other.codes]
        for inner, term in enumerate(groupings):
            is_constant = np.abs(marks - marks[term.members][term.codes]).max() < 1e-13
            shared[inner, outer] |= is_constant and not term.is_overlay
    return shared
