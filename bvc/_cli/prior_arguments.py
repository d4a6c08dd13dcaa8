"""The flags for priors, questions, leaving out and Bayes factors. Nothing heavy is imported here."""

from __future__ import annotations

import argparse

PRIORS = """priors:
  neutral (default), box-tiao, reference, uniform-shrinkage, dirichlet[:ALPHA],
  hill[:DF,C], inverse-gamma[:A,B], half-t[:DF,SCALE], half-normal[:SCALE],
  exponential[:SCALE], sd-below:LIMIT[,PROBABILITY], log-normal:MEDIAN,FACTOR,
  uniform[:LIMIT]
  An earlier study, in a file of the same layout: from-study:FILE[,WEIGHT]
  One component can have its own: "half-t; batch=sd-below:5"
  Correlations take lkj[:ETA], all or by grouping: "half-t; subject=lkj:2"
  With --family, neutral is half-t:3,2.5 and the coefficients have wide normals.
  --fixed-prior takes normal:MEAN,SD for all coefficients, or for named ones:
  "Intercept=normal:7.4,0.1; normal:0,10"
"""
# By command: the tables that --csv can write, under their JSON keys, and the flag that each needs.
CSV_TABLES = {
    "fit": {"summary": None, "conflict": "conflict", "loo": "loo", "influence": "influence"}
    | {"without": "influence", "answers": "ask"},
    "sensitivity": dict.fromkeys(("table", "verdicts", "conflict"))
    | dict.fromkeys(("answers", "decisions", "tipping", "curves", "classical"), "ask"),
}


def add_prior_flags(name: str, command: argparse.ArgumentParser) -> None:
    """Those of `fit`, `test`, `sensitivity` and `report`."""
    titles = {"fit": "checks of the posterior", "test": "evidence for a random term"}
    add = command.add_argument_group(titles.get(name, "questions")).add_argument
    if name == "test":
        add("--bayes-factor", metavar="TERM", help="instead of a test, the Bayes factor for this term")
        add("--prior", help="a proper one (default: uniform-shrinkage; see bvc fit --help)")
        add("--fixed-prior", metavar="PRIOR", help="on the coefficients, which both models share")
        add("--seed", type=int, help="to repeat a run")
        add("--csv", metavar="FILE", help="also write the factor at each scale of the prior as CSV")
        return
    when = "under each prior"
    if name == "fit":
        when = "without each level of --influence"
        add("--conflict", action="store_true", help="check each stated prior against the data")
        add(
            "--loo",
            nargs="?",
            const=True,
            metavar="TERM",
            help="score how well the rest predicts each row, or each whole level of TERM",
        )
        add("--influence", metavar="TERM", help="what each level moves, and whether one is wild")
    question = f'such as "passes=sqrt(total) < 5", answered {when}; may be repeated'
    add("--ask", action="append", metavar="[NAME=]QUESTION", help=question)
    if name != "fit":
        shown = "the probability at which an inequality is shown (default: 0.95)"
        add("--threshold", type=float, default=0.95, metavar="P", help=shown)
    if name in CSV_TABLES:
        tables = list(CSV_TABLES[name])
        command.add_argument(
            "--csv-table", choices=tables, metavar="NAME", help=f"what --csv writes: {', '.join(tables)}"
        )
