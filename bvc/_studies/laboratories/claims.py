"""A claimed SD or CV, tested as in CLSI EP15, with the posterior probability that it holds."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bvc._bayes.results.posterior import Posterior
from bvc._classical.moments.chi_squares import chi2_quantile
from bvc._studies.answers import check_positive
from bvc._studies.laboratories.charts import sum_in_words
from bvc._studies.laboratories.sample import Sample, sum_df
from bvc._studies.limits import ratio_draws
from bvc._studies.prior_sensitivity import Figure
from bvc._support.arrays import Array
from bvc._support.display import number, percent
from bvc._support.errors import BvcError, check_choice

_MEANS = 1000
_NAMES = ("repeatability", "within_laboratory", "reproducibility", "residual", "total")


class Claim(NamedTuple):
    """For one sample, or for all if that is None."""

    sample: str | None
    name: str
    value: float
    is_cv: bool


def read_claims(claims: Mapping[Any, Any] | None, samples: list[str] | None) -> list[Claim]:
    """A sample's own claims come last, so that they replace those for all."""
    if claims is not None and not isinstance(claims, Mapping):
        raise BvcError('claims maps a name to an SD or a CV, as in {"repeatability": 2.5, "total": "3%"}.')
    read = []
    for key, value in (claims or {}).items():
        sample, name = (str(key[0]), key[1]) if isinstance(key, tuple) and len(key) == 2 else (None, key)
        name = str(name).replace("-", "_")
        check_choice("precision to claim", name, _NAMES)
        if sample is not None:
            if samples is None:
                raise BvcError(f"The claim for the sample {sample} needs by= (--by).")
            check_choice("sample", sample, samples)
        is_cv = isinstance(value, str) and value.strip().endswith("%")
        try:
            size = float(value.strip().removesuffix("%")) if isinstance(value, str) else value
        except ValueError:
            size = value
        read.append(Claim(sample, name, check_positive(f"The claim for {name}", size), is_cv))
    return sorted(read, key=lambda claim: claim.sample is not None)


def claims_on(label: str, claims: list[Claim]) -> dict[str, Claim]:
    """Those that apply to one sample, by name."""
    return {claim.name: claim for claim in claims if claim.sample in (None, label)}


def judge(claims: list[Claim], samples: Mapping[str, Sample], level: float) -> dict[str, pd.DataFrame]:
    """Each sample's verdicts. The samples that have claims share the chance of a false rejection."""
    by_sample = {label: claims_on(label, claims) for label in samples}
    alpha = (1 - level) / max(sum(map(bool, by_sample.values())), 1)
    return {label: _verdicts(stated, samples[label], alpha) for label, stated in by_sample.items()}


def _parts(sample: Sample) -> dict[str, list[str]]:
    return sample.parts | {"residual": ["residual"], "total": list(sample.model.components)}


def _verdicts(claims: dict[str, Claim], sample: Sample, alpha: float) -> pd.DataFrame:
    parts = _parts(sample)
    if lacking := [name for name in claims if name not in parts]:
        raise BvcError(
            f"This study gives no {lacking[0]} to claim. It gives {', '.join(sample.parts)}. If a factor "
            "is the laboratory, name it with laboratory= (--laboratory)."
        )
    per_cent = sample.mean / 100 if np.isfinite(sample.table.loc[("cv", "total"), "estimate"]) else np.nan
    sds = {name: claim.value * (per_cent if claim.is_cv else 1.0) for name, claim in claims.items()}
    variances = _as_claimed(sample.fit.components, [(parts[name], sd**2) for name, sd in sds.items()])
    rows = [
        _verdict(claim, sds[name], sample, parts[name], sum_df(sample.anova, variances, parts[name]), alpha)
        for name, claim in claims.items()
    ]
    return pd.DataFrame(rows, pd.Index(list(claims), name="sum"))


def _as_claimed(estimates: pd.Series, claims: list[tuple[list[str], float]]) -> pd.Series:
    """The components that the degrees of freedom are taken at: in the claimed ratios, where there are any.

    What a claimed sum adds to the one inside it is shared out as the estimates are.
    """
    variances, done = estimates.copy(), list[str]()
    known = sorted((claim for claim in claims if np.isfinite(claim[1])), key=lambda claim: len(claim[0]))
    for names, variance in known:
        if added := [name for name in names if name not in done]:
            weights = estimates[added] if estimates[added].any() else estimates[added] + 1.0
            variances[added] = max(variance - variances[done].sum(), 0.0) * weights / weights.sum()
            done += added
    return variances


def _verdict(
    claim: Claim, sd: float, sample: Sample, names: list[str], df: float, alpha: float
) -> dict[str, Any]:
    """The standard's test, and ours, which allows for a truncation and for the uncertain mean in a CV."""
    variance = sample.fit.components[names].sum()
    statistic = df * variance / sd**2
    limit = sd * np.sqrt(chi2_quantile(1 - alpha, df) / df)
    claimed = np.array([sd])
    if claim.is_cv:  # the p-value is averaged over the pivot of the true mean
        error, mean_df = sample.mean_error()
        means = sample.mean + error * special.stdtrit(mean_df, (np.arange(_MEANS) + 0.5) / _MEANS)
        claimed = np.where(np.isnan(sd), np.nan, claim.value * means / 100).clip(1e-6 * sd)
    p = float(special.chdtrc(df, df * max(sample.fit.raw_components[names].sum(), 0.0) / claimed**2).mean())
    return {
        "claim": sd,
        "estimate": np.sqrt(variance),
        "df": df,
        "verification_limit": limit,
        "chi_square": statistic,
        "p_above": special.chdtrc(df, statistic),
        "p_below": special.chdtr(df, statistic),
        "standard_verified": None if np.isnan(limit) else bool(variance <= limit**2),
        "p": p,
        "verified": None if np.isnan(p) else bool(p >= alpha),
        "probability": np.nan if np.isnan(sd) else _probability(claim, sample, names),
    }


def _probability(claim: Claim, sample: Sample, names: list[str]) -> float:
    if sample.post is None:
        return np.nan
    return float(np.mean(_claimed_draws(names, claim.is_cv, sample.post) <= claim.value))


def _claimed_draws(names: list[str], is_cv: bool, post: Posterior) -> Array:
    sds = np.sqrt(post.draws("variance", names))
    return 100 * ratio_draws(sds, post.draws("mean")) if is_cv else sds


def asked_figures(claims: dict[str, Claim], sample: Sample) -> dict[str, Figure]:
    """Whether each claim is met; or, without any, the SD of the widest sum."""
    parts, figures = _parts(sample), {}
    for name, claim in claims.items():
        quantity, words = "cv" if claim.is_cv else "sd", sum_in_words(name)
        row = (sample.sums if name in sample.parts else sample.table).loc[quantity, name]
        if np.isfinite(row["estimate"]):
            text = f"the {words} {quantity.upper()} is at most {claim.value:g}{'%' * claim.is_cv}"
            draws_of = functools.partial(_claimed_draws, parts[name], claim.is_cv)
            figures[f"{words} claim"] = Figure(text, draws_of, row, "ANOVA", below=claim.value)
    if figures:
        return figures
    widest = list(sample.parts)[-1]
    text, draws_of = f"{sum_in_words(widest)} SD", functools.partial(_claimed_draws, parts[widest], False)
    return {text: Figure(f"the {text}", draws_of, sample.sums.loc["sd", widest], "ANOVA")}


def claim_sentence(name: str, row: pd.Series) -> str:
    """The verdict on one row of `judge`."""
    if np.isnan(row["p"]):
        return f"The claim for the {name} could not be tested."
    verdict = "is not rejected" if row["verified"] else "is rejected"
    link = "and" if row["verified"] == row["standard_verified"] else "although"
    side = "within" if row["standard_verified"] else "above"
    text = (
        f"The claimed {name} SD of {number(row['claim'], 3)} {verdict} (p = {number(row['p'], 2)}), "
        f"{link} the estimate is {side} EP15's verification limit of {number(row['verification_limit'], 3)}."
    )
    if np.isnan(row["probability"]):
        return text
    return f"{text} The probability that the claim is met is {percent(row['probability'])}."
