"""A claimed SD or CV, tested as in CLSI EP05 and EP15, with the posterior probability that it holds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bvc._studies.answers import check_positive
from bvc._studies.laboratories.sample import Sample
from bvc._support.display import number, percent
from bvc._support.errors import BvcError, check_choice

COLUMNS = ["claim", "estimate", "df", "chi_square", "p_above", "p_below", "verified", "probability"]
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
    found = []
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
        found.append(Claim(sample, name, check_positive(f"The claim for {name}", size), is_cv))
    return sorted(found, key=lambda claim: claim.sample is not None)


def judge(claims: list[Claim], label: str, sample: Sample, level: float) -> pd.DataFrame:
    """A claim is verified unless the one-sided chi-square test finds the SD above it."""
    rows, parts = {}, sample.parts | {"residual": ["residual"], "total": list(sample.model.components)}
    variances = pd.concat(
        [sample.sums.loc["variance"], sample.table.loc["variance"].loc[["residual", "total"]]]
    )
    for claim in claims:
        if claim.sample not in (None, label):
            continue
        if claim.name not in parts:
            raise BvcError(
                f"This study gives no {claim.name} to claim. It gives {', '.join(sample.parts)}. If a factor "
                "is the laboratory, name it with laboratory= (--laboratory)."
            )
        has_cv = np.isfinite(sample.table.loc[("cv", "total"), "estimate"])
        sd = claim.value * (1.0 if not claim.is_cv else sample.mean / 100 if has_cv else np.nan)
        variance, df = variances.loc[claim.name, ["estimate", "df"]]
        statistic = df * variance / sd**2
        above, below = special.chdtrc(df, statistic), special.chdtr(df, statistic)
        draws = sample.post.draws("variance", parts[claim.name]) if sample.post else None
        chance = np.nan if draws is None or np.isnan(sd) else np.mean(draws <= sd**2)
        verified = None if np.isnan(above) else bool(above >= 1 - level)
        rows[claim.name] = (sd, np.sqrt(variance), df, statistic, above, below, verified, chance)
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="sum"), COLUMNS)


def claim_sentence(name: str, row: pd.Series) -> str:
    """The verdict on one row of `judge`."""
    if np.isnan(row["p_above"]):
        return f"The claim for the {name} could not be tested."
    verdict = "is not rejected" if row["verified"] else "is rejected"
    text = f"The claimed {name} SD of {number(row['claim'], 3)} {verdict} (p = {number(row['p_above'], 2)})."
    if np.isnan(row["probability"]):
        return text
    return f"{text} The probability that the true SD is within the claim is {percent(row['probability'])}."
