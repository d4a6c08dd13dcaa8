"""What `bvc fit` adds to a posterior when asked: the conflict checks, the predictive score, the influence."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

from bvc._bayes.results.arviz_bridge import elpd_parts
from bvc._bayes.results.posterior import Posterior
from bvc._cli import inputs
from bvc._cli.output import Output, without_warnings
from bvc._model import At
from bvc._support.display import headed_lines, paragraph, text_table
from bvc._support.errors import muted

_WORST_SHOWN = 5


def checks(post: Posterior, arguments: Namespace, at: At) -> Output:
    """Those of --conflict, --loo and --influence."""
    parts = []
    with muted() as cautions:
        if arguments.conflict:
            parts.append(_conflict(post))
        if arguments.loo is not None:
            parts.append(_score(post, None if arguments.loo is True else arguments.loo))
        if arguments.influence is not None:
            parts.append(_influence(post, arguments, at))
    data = {key: value for _, keys in parts for key, value in keys.items()}
    return Output("\n\n".join(text for text, _ in parts), data, tuple(cautions))


def _conflict(post: Posterior) -> tuple[str, dict[str, Any]]:
    table = post.conflict()
    sentences = list(table["words"]) or ["No prior that has a scale was stated, so there is none to check."]
    lines = ["Conflict between the priors and the data", *(paragraph(each, "- ") for each in sentences)]
    return "\n".join(lines), {"conflict": table}


def _score(post: Posterior, by: str | None) -> tuple[str, dict[str, Any]]:
    totals, folds = elpd_parts(post.loo(by))
    if by is None:  # a row is known by its number among those that the model uses
        folds.index = pd.RangeIndex(1, len(folds) + 1, name="row")
    folds = folds.rename_axis(index="left_out")
    lines = [
        ("Left out", f"each of the {len(folds):,} " + ("rows" if by is None else f"levels of {by}")),
        ("elpd", f"{totals['elpd']:.1f}, with a standard error of {totals['se']:.1f}; higher is better"),
        ("p_loo", f"{totals['p']:.1f}"),
    ]
    lowest = folds.nsmallest(_WORST_SHOWN, "elpd")[["elpd"]].map("{:.1f}".format)
    text = f"{headed_lines(lines)}\n\nThe lowest scores\n{text_table(lowest)}"
    return text, {"loo": folds, "loo_total": {"by": by, **totals}}


def _influence(post: Posterior, arguments: Namespace, at: At) -> tuple[str, dict[str, Any]]:
    result = post.influence(arguments.influence, inputs.questions(arguments), level=arguments.level, at=at)
    keys = {"influence": result.table.rename_axis(index="level"), "without": result.estimates}
    keys |= {"answers": result.answers} if arguments.ask else {}
    return without_warnings(result, but=("Formula", "Prior", "At")), keys
