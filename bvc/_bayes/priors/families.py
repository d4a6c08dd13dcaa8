"""The priors of a binomial or Poisson model. They must be proper, since a flat one fails under separation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from bvc._bayes.priors.coefficients import Normal, by_coefficient, on_coefficients, spelled_priors
from bvc._bayes.priors.density import Density
from bvc._design.record import Design
from bvc._design.rows.family_rows import event_rows, mixed_levels
from bvc._likelihood.families.separation import intercept_alone
from bvc._likelihood.system import CoefficientRows
from bvc._support.arrays import Array, dense, scale_rows

_COEFFICIENT_SD, _INTERCEPT_SD = 5.0, 10.0


def with_family_coefficients(
    design: Design, density: Density, priors: Mapping[str | None, Normal]
) -> Density:
    """Every coefficient that the user gave no prior gets the default."""
    chosen, fixed, rows = by_coefficient(design, priors), design.fixed, event_rows(design)
    if not fixed.rank:
        return density
    shares, columns = rows.counts / design.n, rows.named
    means = shares @ columns
    if isinstance(columns, np.ndarray):
        spreads = np.sqrt(shares @ (columns - means) ** 2)
    else:  # the covariates' columns come last, and only they could cancel
        spreads = np.sqrt(np.maximum(shares @ (columns * columns) - means**2, 0.0))
        for place in [k for k, index in enumerate(fixed.kept) if fixed.columns[index].covariates]:
            spreads[place] = np.sqrt(shares @ (dense(columns[:, [place]])[:, 0] - means[place]) ** 2)
    centres = np.zeros(fixed.rank)
    sds = _COEFFICIENT_SD / np.where(spreads > 1e-12 * np.abs(means), spreads, np.abs(means))
    combinations, texts = sparse.csr_array(fixed.to_raw), spelled_priors(priors)
    has_own_intercept = design.formula.intercept and 0 not in chosen
    if has_own_intercept:
        centres[0], sds[0] = intercept_alone(rows), _INTERCEPT_SD
        at_means = sparse.csr_array((shares @ rows.basis)[None])
        combinations = sparse.vstack([at_means, combinations[1:]], format="csr")
        where = ", with the other columns at their means" * (fixed.rank > 1)
        texts.append(f"{Normal(float(f'{centres[0]:.4g}'), _INTERCEPT_SD)!r} on the intercept{where}")
    if len(chosen) + has_own_intercept < fixed.rank:
        others = "other " * bool(texts)
        texts.append(f"Normal(0, {_COEFFICIENT_SD:g} / its column's SD) on each {others}coefficient")
    for place, prior in chosen.items():
        centres[place], sds[place] = prior.mean, prior.sd
    centre = np.atleast_1d(spsolve(sparse.csc_array(combinations), centres))
    prior_rows = CoefficientRows(
        np.arange(fixed.rank), scale_rows(1 / sds, combinations), 0 * centres, centre
    )
    statements = on_coefficients(design, prior_rows.places, centres, sds, chosen)
    if has_own_intercept and fixed.rank > 1:
        subject = "The intercept, with the other columns at their means,"
        statements[0] = replace(statements[0], places=prior_rows.places, loadings=means, subject=subject)
    return replace(
        density,
        description="; ".join(filter(None, [density.description, *texts])),
        coefficients=prior_rows,
        statements=(*density.statements, *statements),
    )


def family_moment_limits(design: Design, density: Density) -> Array:
    """The order below which each parameter's moments exist: the prior's, and a half for each mixed level."""
    of_prior = [
        {"t": 0.5, "invgamma": 1.0}[law.name] * law.shapes[0] if law.name in ("t", "invgamma") else np.inf
        for law in density.laws
    ]
    by_place, limits = dict(zip(design.parameters.components.tolist(), of_prior, strict=True)), []
    for index, names in enumerate(design.parameters.of_terms):
        least = min(by_place[place] for place in design.variances_of(index))
        limits += [least + mixed_levels(design, index) / 2] * len(names)
    return design.parameters.join(limits, np.inf)
