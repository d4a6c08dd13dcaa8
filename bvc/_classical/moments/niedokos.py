"""Niedokos' averages of products of means, for one fixed factor with crossed and nested random ones."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from bvc._classical.moments.equations import Equations, from_forms
from bvc._classical.moments.forms import Form, Piece
from bvc._classical.moments.hierarchy import Hierarchy
from bvc._classical.moments.projections import fixed_sources, random_sources
from bvc._design.record import Design
from bvc._support.arrays import indicators
from bvc._support.errors import EstimateWarning, MethodError, check_choice, listing


def niedokos(design: Design, variant: str = "invariant") -> Equations:
    """The paper's subclass means average all observations; the invariant ones average the finer means."""
    check_choice("variant", variant, ("invariant", "paper"))
    fixed = fixed_sources(design)
    if len(fixed) != 1 or len(fixed[0].factors) != 1 or not fixed[0].is_grouping or not design.terms:
        raise MethodError("niedokos needs exactly one fixed factor, and random terms. Use henderson3.")
    hierarchy, (factor,) = Hierarchy(design, "niedokos", "henderson3"), fixed[0].factors
    names = list(hierarchy.parents)
    subsets = [
        frozenset(c) for size in range(len(names), -1, -1) for c in itertools.combinations(names, size)
    ]
    agreeing = [
        each for each in subsets if all(hierarchy.parents[name] & set(names) <= each for name in each)
    ]
    _require_full_model(design, hierarchy, agreeing, factor)

    counts, weights = design.counts, hierarchy.weights
    means = Form({Piece(hierarchy.averaging(hierarchy.group(names)), weights): 1.0})
    spread = Form(within=weights / (counts * (counts - 1)))
    sums = {each: _mean_product(hierarchy, each, variant) for each in agreeing[1:]}
    sums = {agreeing[0]: means - spread, **sums}
    same, different = sums[frozenset([factor])], sums[frozenset()]
    forms = [form - (same if factor in each else different) for each, form in sums.items() if each - {factor}]
    forms.append(spread * (1 / float(weights @ (1 / counts))))

    response, levels = design.response(centred=False), fixed[0].size
    values = {each: form.value(design, response) * design.scale**2 for each, form in sums.items()}
    within_level, across_levels = values[frozenset([factor])], values[frozenset()]
    labels = [":".join(name for name in names if name in each) or "none" for each in values]
    details = {
        "products": pd.Series(list(values.values()), index=pd.Index(labels, name="agreeing")),
        "mean_squared": (1 - 1 / levels) * across_levels + within_level / levels,
        "fixed_variation": within_level - across_levels,
    }
    cautions = []
    if variant == "paper" and any(hierarchy.parents.values()):
        cautions.append(
            EstimateWarning(
                "With a nested factor, the paper's estimates can change with the fixed effects, and get "
                "noisier as the mean moves from 0. variant='invariant' has no such fault."
            )
        )
    return from_forms(design, forms, invariant=not cautions, details=details, cautions=tuple(cautions))


def _require_full_model(
    design: Design, hierarchy: Hierarchy, agreeing: list[frozenset[str]], fixed: str
) -> None:
    if hierarchy.parents.get(fixed) != frozenset() or len(hierarchy.parents) < len(design.factors):
        raise MethodError("niedokos needs a main effect or a nested term for every factor. Use henderson3.")
    present = [
        set(s.factors).union(*(hierarchy.parents[n] for n in s.factors)) for s in random_sources(design)
    ]
    absent = [hierarchy.group(each).name for each in agreeing if each - {fixed} and each not in present]
    if absent:
        raise MethodError(
            f"niedokos needs every interaction in the model; add {listing(absent)}, or use henderson3."
        )
    if design.counts.min() < 2 or min(levels.min() for levels in hierarchy.siblings.values()) < 2:
        raise MethodError(
            "niedokos needs two rows in every cell, and two levels of every factor within each parent. "
            "Use henderson3 or unweighted_means."
        )


def _mean_product(hierarchy: Hierarchy, agreeing: frozenset[str], variant: str) -> Form:
    """The average product of two means that agree on exactly these factors."""
    design = hierarchy.design
    differing = [n for n, parents in hierarchy.parents.items() if n not in agreeing and parents <= agreeing]
    units, shared = hierarchy.group([*agreeing, *differing]), hierarchy.group(agreeing)
    means = hierarchy.averaging(units, design.counts if variant == "paper" else None)
    weights = np.bincount(shared.codes, hierarchy.weights)[shared.codes]
    for name in differing:
        weights = weights / (hierarchy.siblings[name] * (hierarchy.siblings[name] - 1))
    # Pairs that differ in every factor, by inclusion and exclusion of those that agree in some.
    pieces = {}
    for size in range(len(differing) + 1):
        for extra in itertools.combinations(differing, size):
            block = hierarchy.group([*agreeing, *extra])
            totals = means @ indicators(block.codes[units.members], block.size)
            pieces[Piece(totals, weights[block.members])] = (-1.0) ** size
    return Form(pieces)
