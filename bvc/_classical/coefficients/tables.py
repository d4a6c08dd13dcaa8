"""Coefficients, marginal means and their contrasts, with t intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy import special

from bvc._classical.coefficients.spread import (
    CoefficientSpread,
    SmallSample,
    has_noisy_weights,
    with_groups_pooled,
)
from bvc._classical.coefficients.tukey import range_quantile, range_tail
from bvc._classical.maximise.bartlett import factor_of_residual_groups
from bvc._classical.maximise.information import coefficient_covariance, likelihood_covariance, on_boundary
from bvc._likelihood.objective import Likelihood
from bvc._quantities.margins import Margins, with_notes
from bvc._support.arrays import Array
from bvc._support.errors import MethodError, check_choice

if TYPE_CHECKING:
    from bvc._likelihood.families.likelihood import FamilyLikelihood

DF_METHODS = ("satterthwaite", "kenward_roger", "welch")


def require_satterthwaite(method: str | None) -> None:
    """For a fit that is not REML."""
    if method is not None and method != "satterthwaite":
        check_choice("method for the degrees of freedom", method, DF_METHODS)
        name = "Welch's" if method == "welch" else "Kenward and Roger's"
        raise MethodError(f"{name} method needs a reml fit. Use satterthwaite.")


def default_df_method(likelihood: Likelihood, variances: Array) -> str | None:
    """The simplest that holds its level at REML's estimates.

    Satterthwaite's takes what is on the boundary as known, and the weights of small residual groups too.
    None is glmer's: the variances count as known.
    """
    design = likelihood.design
    if not likelihood.is_reml:
        return None if likelihood.details.get("quadrature", 1) == 1 else "satterthwaite"
    if has_noisy_weights(design):
        return "welch"
    falls_short = on_boundary(design, variances) or factor_of_residual_groups(design, None) > 1
    return "kenward_roger" if falls_short else "satterthwaite"


def from_likelihood(likelihood: Likelihood, values: Array, method: str | None) -> SmallSample:
    """As in lmerTest, Satterthwaite's method takes the observed information, and holds zeros at zero.

    As in pbkrtest, Kenward and Roger's takes the expected information of every variance. So does Welch's,
    which weights the residual groups alike, and lets their variances into the errors only.
    A family has the degrees of freedom of its working normal model.
    """
    check_choice("method for the degrees of freedom", method or DF_METHODS[0], DF_METHODS)
    if not likelihood.is_reml:
        require_satterthwaite(method)
    working, variances = likelihood.linearised(values)
    weighting = with_groups_pooled(working.design, variances) if method == "welch" else variances
    spread, count = CoefficientSpread(working.design, weighting), len(variances)
    if method == "satterthwaite":
        of_variances = likelihood_covariance(likelihood, values, "observed", True)[:count, :count]
    else:
        of_variances = likelihood_covariance(working, variances, "expected", False) * (method is not None)
    beta, extra = spread.coefficients(), None
    if not likelihood.is_linear:
        beta = likelihood.coefficients(values)
        at_known = np.tensordot(variances, spread.slopes(np.eye(len(beta))), 1)
        extra = coefficient_covariance(likelihood, values) - at_known
    return SmallSample(spread, beta, variances, np.nan_to_num(of_variances), method == "kenward_roger", extra)


def df_under_hypothesis(held: Likelihood, values: Array, weights: Array) -> float:
    """Kenward and Roger's, for the combinations that a family's likelihood holds at 0, at its maximum.

    Under separation only that fit gives every row a weight.
    """
    working, variances = cast("FamilyLikelihood", held).with_all_coefficients(values)
    of_variances = np.nan_to_num(likelihood_covariance(working, variances, "expected", False))
    spread, beta = CoefficientSpread(working.design, variances), np.zeros(weights.shape[1])
    df = SmallSample(spread, beta, variances, of_variances, True).f_test(weights, weights @ beta)[1]
    return float(np.clip(df, 1.0, 1e12))


def t_columns(estimates: Array, errors: Array, df: Array, level: float) -> dict[str, Array]:
    """`df`, `t`, the two-sided `p`, `lower` and `upper`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics, freedom = estimates / errors, np.minimum(df, 1e12)
    margins = errors * special.stdtrit(freedom, (1 + level) / 2)
    p = 2 * special.stdtr(freedom, -np.abs(statistics))
    return {"df": df, "t": statistics, "p": p, "lower": estimates - margins, "upper": estimates + margins}


def means_table(margins: Margins, uncertainty: SmallSample, level: float) -> pd.DataFrame:
    """`Fit.means`."""
    estimates = margins.weights @ uncertainty.beta + margins.offset
    errors, df = uncertainty.errors(margins.weights)
    columns = {"estimate": estimates, "se": errors, **t_columns(estimates, errors, df, level)}
    table = pd.DataFrame(columns, margins.index)[["estimate", "lower", "upper", "se", "df"]]
    return with_notes(table, margins.notes)


def contrasts_table(margins: Margins, uncertainty: SmallSample, level: float) -> pd.DataFrame:
    """`Fit.contrasts`. With unequal standard errors Tukey's method is Kramer's extension of it."""
    index, first, second, notes = margins.pairs()
    means, count = margins.weights @ uncertainty.beta, len(margins.labels)
    estimates = means[first] - means[second]
    errors, df = uncertainty.differences(margins.weights, first, second)
    columns, used = t_columns(estimates, errors, df, level), (notes == "") & (errors > 0) & (df > 0)
    p, spans = np.full((2, len(first)), np.nan)
    p[used] = range_tail(np.sqrt(2) * np.abs(columns["t"][used]), count, df[used])
    spans[used] = range_quantile(level, count, df[used]) / np.sqrt(2) * errors[used]
    table = pd.DataFrame(
        {"estimate": estimates, "lower": estimates - spans, "upper": estimates + spans}, index
    )
    table = table.assign(
        se=errors, df=df, t=columns["t"], p=np.maximum(p, columns["p"]), p_unadjusted=columns["p"]
    )
    return with_notes(table, notes)
