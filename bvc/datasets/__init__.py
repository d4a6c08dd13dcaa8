"""Published data sets, each with its source and its usual formula."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import resources

import pandas as pd

from bvc._support.errors import DataError, unknown

__all__ = ["Dataset", "info", "load", "names"]


@dataclass(frozen=True)
class Dataset:
    """What a bundled data set is.

    Attributes
    ----------
    name, description, source : str
    formula : str
        The model that its source fits.
    count, within_ss : str and float, or None
        For a table of cell means, the arguments of `bvc.Model.from_cells`.
    """

    name: str
    description: str
    formula: str
    source: str
    count: str | None = None
    within_ss: float | None = None


_SAHAI = "Sahai & Ojeda (2005), Analysis of Variance for Random Models, Vol. II"
_DAVIES = "Davies & Goldsmith (1972), Statistical Methods in Research and Production"
_CATALOGUE = (
    Dataset(
        "blood_ph",
        "Blood pH of mice; sires within dams",
        "ph ~ 1 + (1|dam/sire)",
        f"{_SAHAI}, Table 15.3, from Sokal & Rohlf (1995)",
    ),
    Dataset(
        "butterfat_cells",
        "Butterfat records by year, herd and sire, as counts and means of 17 cells",
        "butterfat ~ 1 + (1|year) + (1|herd) + (1|sire) + (1|herd:sire)",
        "Henderson (1953), as given by Chen (1965)",
        count="n",
        within_ss=150489.816667,
    ),
    Dataset("dyestuff", "Yield of dyestuff from six batches", "yield ~ 1 + (1|batch)", _DAVIES),
    Dataset(
        "dyestuff2",
        "Generated yields, with less variation between batches than within",
        "yield ~ 1 + (1|batch)",
        "Box & Tiao (1973), Bayesian Inference in Statistical Analysis",
    ),
    Dataset(
        "electricity",
        "Measured ratios of electrical units, in five groups of unequal size",
        "ratio ~ 1 + (1|group)",
        f"{_SAHAI}, Table 11.2, from Brownlee (1965)",
    ),
    Dataset(
        "fusiform_rust",
        "Proportions from a fusiform rust trial; families crossed with locations",
        "proportion ~ 1 + (1|location) + (1|family)",
        f"{_SAHAI}, Table 12.6, from Khuri & Littell (1987)",
    ),
    Dataset(
        "insecticide_residue",
        "Insecticide residue (parts per million less 0.70); three nested stages",
        "residue ~ 1 + (1|plot/sample/subsample)",
        f"{_SAHAI}, Table 16.3, from Bliss (1967), after Sharpe & van Middelem (1955)",
    ),
    Dataset("pastes", "Strength of a paste; casks within batches", "strength ~ 1 + (1|batch/cask)", _DAVIES),
    Dataset(
        "penicillin",
        "Zone diameters in an assay; plates crossed with samples",
        "diameter ~ 1 + (1|plate) + (1|sample)",
        _DAVIES,
    ),
    Dataset(
        "production_output",
        "Output by day, machine and operator. Two values were recovered from the printed sums of squares",
        "output ~ 1 + (1|day) + (1|machine) + (1|operator) + (1|day:machine) + (1|day:operator)"
        " + (1|machine:operator) + (1|day:machine:operator)",
        f"{_SAHAI}, Table 14.2",
    ),
    Dataset(
        "shrout_fleiss",
        "Six targets, each rated by four judges",
        "rating ~ 1 + (1|target) + (1|judge)",
        "Shrout & Fleiss (1979), Intraclass correlations: uses in assessing rater reliability",
    ),
    Dataset(
        "sleepstudy",
        "Mean reaction time (ms) of 18 subjects on ten days of restricted sleep",
        "reaction ~ days + (days|subject)",
        "Belenky et al. (2003), Journal of Sleep Research 12, 1-12, as given in R's lme4",
    ),
    Dataset(
        "tablet_hardness_cells",
        "Hypothetical tablet hardness by site, machine and batch, as counts and means of 10 cells",
        "hardness ~ site + (1|site:machine) + (1|site:machine:batch)",
        "Sanni & Ukaegbu, On Three-Way Unbalance Nested Analysis of Variance, Tables 1-3",
        count="n",
        within_ss=85.211117,
    ),
    Dataset(
        "worker_efficiency",
        "Efficiency of workers at sites. One value was recovered from the printed sums of squares",
        "efficiency ~ 1 + (1|site) + (1|worker) + (1|site:worker)",
        f"{_SAHAI}, Table 13.6, from Milliken & Johnson (1992)",
    ),
)


def names() -> list[str]:
    """List the bundled data sets.

    Returns
    -------
    list of str
    """
    return [dataset.name for dataset in _CATALOGUE]


def info(name: str) -> Dataset:
    """Describe a bundled data set.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    Dataset
        Its description, source and usual formula.
    """
    if name not in names():
        raise DataError(unknown("data set", name, names()))
    return _CATALOGUE[names().index(name)]


def load(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    pandas.DataFrame
    """
    with (resources.files(__name__) / "data" / f"{info(name).name}.csv").open("rb") as file:
        return pd.read_csv(file)
