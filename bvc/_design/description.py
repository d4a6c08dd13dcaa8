"""The model as understood, in words, and a fingerprint of its data."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from bvc._design.checks.support import crossed_pairs
from bvc._design.formula.parts import term_name
from bvc._design.record import Design
from bvc._design.rows.columns import label_texts
from bvc._design.terms import Term
from bvc._structures.covariances.among import Related
from bvc._support.arrays import Array, group_rows
from bvc._support.errors import listing
from bvc._support.memory import once_per_layout


def describe(design: Design) -> list[tuple[str, str]]:
    """(heading, text) lines: the rows, the fixed part, and each term's levels and nesting."""
    balance = "balanced" if is_balanced(design) else "unbalanced"
    lines = [
        ("Model", design.formula.text),
        ("Rows", f"{design.counts.sum():,.0f}, {balance}"),
        ("Fixed", _fixed(design)),
    ]
    if design.formula.family:
        lines.insert(1, ("Family", _family(design)))
    if design.origin is not None:
        lines.insert(1, ("File", design.origin.describe()))
    for index, term in enumerate(design.terms):
        rows = _range(_level_counts(term))
        text = f"{term.name}: {len(term.recorded):,} levels of {rows} row{'s' * (rows != '1')}"
        if term.is_overlay:
            joined = "mean" if design.formula.random[index].is_mean else "sum"
            text += f", of which a row has the {joined} of several"
        parents = np.flatnonzero(design.nested[index])
        direct = dict.fromkeys(design.terms[k].name for k in parents if not design.nested[parents, k].any())
        if direct:
            text += f", nested in {' and '.join(direct)}"
        if term.sums_over:
            text += f", sums to zero over {' and '.join(term.sums_over)}"
        if term.within.labels != ("Intercept",):
            kind = "correlated " if term.within.is_correlated else "independent " * (len(term.within) > 1)
            text += f"; {kind}effects of {listing(term.within.labels)}"
        lines.append(("Random", text))
    lines += [*_relationships(design), *_residual(design)]
    pairs = crossed_pairs(design)
    for first, second in pairs:
        lines.append(("Crossed", f"{first.name} and {second.name}{_filled(design, first, second)}"))
    interactions = [set(term.factors) for term in design.terms]
    doubtful = [pair for pair in pairs if {term.name for term in pair} not in interactions]
    if doubtful:
        outer, inner = (term.name for term in doubtful[0])
        lines.append(
            (
                "Crossed",
                f"A label of {inner} means the same {inner} in every {outer}. If labels restart within "
                f"each {outer}, write (1|{outer}/{inner}) instead.",
            )
        )
    if design.restricted and not (design.has_restricted_terms or design.fixed.contrasts):
        lines.append(("Note", "restricted=True changes nothing in this model."))
    return lines


def outline(design: Design) -> dict[str, Any]:
    """The same facts as data. `balance` is N^2 / (d sum n^2), which is 1 if the levels are equal in size."""
    terms = [
        {
            "name": term.name,
            "levels": len(counts),
            "min_rows": int(counts.min()),
            "max_rows": int(counts.max()),
            "balance": float(counts.sum() ** 2 / (len(counts) * (counts**2).sum())),
            "nested_in": list(
                dict.fromkeys(design.terms[k].name for k in np.flatnonzero(design.nested[index]))
            ),
            "sums_over": list(term.sums_over),
        }
        | (
            {"components": list(term.within.names), "correlated": term.within.is_correlated}
            if not design.has_mean_squares
            else {}
        )
        | ({"related": _related_outline(term.related)} if term.related else {})
        for index, (term, counts) in enumerate((term, _level_counts(term)) for term in design.terms)
    ]
    facts: dict[str, Any] = {
        "formula": design.formula.text,
        "restricted": design.restricted,
        "rows": int(design.counts.sum()),
    }
    if design.formula.family:
        facts |= {"family": design.family.name, "link": design.family.link}
        facts |= {"success": design.rows.success} if design.rows and design.rows.success else {}
    if design.composition is not None:
        facts |= design.composition.residual_column
        facts |= {"traits": list(design.composition.traits)} if design.composition.traits else {}
    crossed = [[first.name, second.name] for first, second in crossed_pairs(design)]
    facts |= {} if design.origin is None else {"file": design.origin.outline()}
    return facts | {"balanced": is_balanced(design), "terms": terms, "crossed": crossed}


def _family(design: Design) -> str:
    rows, law = design.rows, design.family
    assert rows is not None and rows.trials is not None
    text = f"{law.title}, {law.link} link; "
    if not law.has_trials:
        return f"{text}counts of {_range(rows.response)}, with a mean of {rows.response.mean():.4g}"
    text += f"{rows.response.sum():,.0f} successes in {rows.trials.sum():,.0f} trials"
    if design.formula.response.expression.head == "cbind":
        return text
    return f"{text}; a success is {design.formula.response.name} = {rows.success or 1}"


def _level_counts(term: Term) -> Array:
    """The rows of each level that has any."""
    if term.memberships is None:
        return term.counts
    return ((term.memberships != 0).T @ term.counts)[term.recorded]


def _related_outline(related: Related) -> dict[str, Any]:
    known = related.known
    return {"kind": known.kind, "levels": len(known), "file": known.origin and known.origin.name}


def _relationships(design: Design) -> list[tuple[str, str]]:
    groupings, on_one = {term.name: term for term in design.terms}, dict[Any, list[str]]()
    for name, term in groupings.items():
        if term.related:
            on_one.setdefault(term.related.known, []).append(name)
    lines = [
        f"{' and '.join(names)}{', independently of each other' * (len(names) > 1)}: {known.describe()}"
        for known, names in on_one.items()
    ]
    for name, term in groupings.items():
        if not term.related and set(term.factors).intersection(design.formula.related):
            lines.append(f"{name}: none; its levels are independent")
    if any(known.kind == "pedigree" for known in on_one):
        lines.append(
            "For the recorded individual's own term, the heritability is its share, and not its icc."
        )
    return [("Related", text) for text in lines]


def _residual(design: Design) -> list[tuple[str, str]]:
    formula, parts = design.formula, []
    if formula.residual_by:
        parts.append(
            f"a variance for each of the {len(design.groups.counts):,} levels of {formula.residual_by}, "
            f"with {_range(design.groups.counts)} rows"
        )
    if len(formula.traits) > 1:
        counts = zip(formula.traits, design.groups.rows_of_variance, strict=True)
        parts.append(
            "correlated between " + listing(f"{trait.name} ({count:,.0f} values)" for trait, count in counts)
        )
    if formula.weights:
        parts.append(f"a row's variance is divided by its weight, {formula.weights.name}")
    if formula.known_variance:
        parts.append(f"not estimated; each row's variance is given by {formula.known_variance.name}")
    return [("Residual", "; ".join(parts))] if parts else []


def _filled(design: Design, first: Term, second: Term) -> str:
    _, members = group_rows([first.codes, second.codes], [first.size, second.size], len(design.counts))
    return f" are crossed, with {len(members):,} of {first.size * second.size:,} combinations filled."


def _range(counts: Array) -> str:
    least, most = int(counts.min()), int(counts.max())
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"


def _fixed(design: Design) -> str:
    parts = ["intercept"] if design.formula.intercept else []
    for term in design.formula.fixed:
        name = term_name(term)
        if term in design.fixed.contrasts:
            name += " (contrasts within its random parent)"
        elif len(term) == 1 and term[0] in design.coding.factors:
            name += f" (factor, {len(design.coding.levels[term[0].expression.value]):,} levels)"
        elif len(term) == 1:
            plain = term[0].expression.head == "column"
            name += f" (covariate; C({name}) makes it a factor)" if plain else " (covariate)"
        parts.append(name)
    parts += [f"{part.name} (offset)" for part in design.formula.offsets]
    return listing(parts, most=20) or "none; the mean is taken to be 0"


@once_per_layout
def is_balanced(design: Design) -> bool:
    """Whether all cells are equal in size and any two factors or terms meet evenly."""
    if np.ptp(design.counts) or design.formula.weights or design.formula.known_variance:
        return False
    if design.rows is not None and design.rows.trials is not None and np.ptp(design.rows.trials):
        return False
    if (len(design.traits) > 1 and len(design.groups.counts) > 1) or design.formula.related:
        return False
    groupings = [(term.codes, len(term.members)) for term in design.terms]
    fixed = [design.factors[part.expression.value] for part in design.coding.factors]
    groupings += [(factor.codes, len(factor.labels)) for factor in fixed]
    if any(np.ptp(np.bincount(codes)) for codes, _ in groupings):
        return False
    return all(
        _meet_evenly(*first, *second) for index, first in enumerate(groupings) for second in groupings[:index]
    )


def _meet_evenly(first: Array, first_size: int, second: Array, second_size: int) -> bool:
    """Whether two groupings are fully and equally crossed within the blocks that they link."""
    pair, members = group_rows([first, second], [first_size, second_size], len(first))
    if np.ptp(np.bincount(pair)):
        return False
    rows, columns = first[members], second[members]
    block_of_row = np.full(first_size, second_size)
    np.minimum.at(block_of_row, rows, columns)
    block_of_column = np.full(second_size, second_size)
    np.minimum.at(block_of_column, columns, block_of_row[rows])
    blocks = len(np.unique(block_of_row))
    closed = np.array_equal(block_of_row[rows], block_of_column[columns])
    return closed and len(members) * blocks == first_size * second_size


def fingerprint(design: Design) -> str:
    """A SHA-256 of the labels and values that the model uses. It ignores the order of the rows."""
    digest = hashlib.sha256()
    for factor in design.factors.values():
        digest.update("\0".join(label_texts(factor.labels)).encode(errors="replace"))
        digest.update(factor.codes.astype("<i4").tobytes())
    for related in dict.fromkeys(filter(None, (term.related for term in design.terms))):
        digest.update(related.known.content())
    digest.update(design.counts.astype("<f8").tobytes())
    if design.rows is None:
        values = np.append(design.response(centred=False), np.sqrt(design.residual.pure_ss)) * design.scale
        digest.update(values.astype("<f4").tobytes())
    else:
        rows = design.rows
        others = [part for part in (rows.offset, rows.slopes, rows.weights, rows.trials) if part is not None]
        table = np.column_stack([rows.cell, rows.response, rows.covariates, *others])
        digest.update(table[np.lexsort(table.T)].astype("<f8").tobytes())
    return digest.hexdigest()
