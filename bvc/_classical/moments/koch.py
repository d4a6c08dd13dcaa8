"""Koch's (1967, 1968) symmetric sums of products and of squared differences."""

from __future__ import annotations

import numpy as np

from bvc._classical.moments.equations import Equations, from_forms
from bvc._classical.moments.forms import Form, Piece
from bvc._classical.moments.henderson import require_random_model
from bvc._classical.moments.projections import Source, grouping, identity, random_sources
from bvc._design.record import Design
from bvc._support.errors import EstimateWarning


def _squared_totals(source: Source) -> Form:
    return Form({Piece(source.columns, np.ones(source.size)): 1.0})


def product_forms(design: Design) -> list[Form]:
    """The sums of products over all pairs, over the pairs that share each term, and of y with itself."""
    sources = [grouping(design, ()), *random_sources(design)]
    return [*map(_squared_totals, sources), identity(design) + Form(within=1.0)]


def symmetric_products(design: Design) -> Equations:
    """Each sum of products, less as much of the sum over all pairs as removes the squared mean."""
    require_random_model(design, "symmetric_products", "henderson3")
    overall, *forms = product_forms(design)
    forms = [form - overall * (design.ones @ form.apply(design.ones) / design.n**2) for form in forms]
    cautions = []
    if abs(design.shift) > 3 * design.scale:
        cautions.append(
            EstimateWarning(
                "symmetric_products changes when a constant is added to the response, and the mean here is "
                f"{abs(design.shift) / design.scale:.3g} standard deviations from 0. On unbalanced data the "
                "estimates are then very noisy; symmetric_differences has no such fault."
            )
        )
    return from_forms(design, forms, invariant=False, cautions=tuple(cautions))


def symmetric_differences(design: Design) -> Equations:
    """Half the sums of squared differences over all pairs, and over the pairs that share each term."""
    require_random_model(design, "symmetric_differences", "henderson3")
    (unit,) = identity(design).pieces
    forms = []
    for source in (grouping(design, ()), *random_sources(design)):
        sizes = np.bincount(source.codes, design.counts)[source.codes]
        forms.append(Form({Piece(unit.outer, sizes): 1.0}, within=sizes) - _squared_totals(source))
    return from_forms(design, forms)
