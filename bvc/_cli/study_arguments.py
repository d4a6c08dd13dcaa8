"""The flags of the commands for gauge, precision, generalizability and heritability studies."""

from __future__ import annotations

import argparse

STUDIES = {
    "gauge": (
        "gauge repeatability and reproducibility",
        """examples:
  bvc gauge form.xlsx --tolerance 8 --report gauge.html
  bvc gauge long.csv --part piece --operator appraiser --measurement width
  bvc gauge long.csv --lower 9.95 --upper 10.05 --fixed-operators
  bvc gauge all.csv --by feature --tolerance bore=0.1 --tolerance length=0.5
""",
    ),
    "precision": (
        "a method's precision, as in CLSI EP05 and ISO 5725",
        """examples:
  bvc precision pastes "strength ~ batch/cask" --claim "total=6%"
  bvc precision results.csv "result ~ site/day" --by sample -o precision.html
""",
    ),
    "generalizability": (
        "G and Phi, for planned numbers of raters or items",
        """examples:
  bvc generalizability shrout_fleiss --object target --size judge=1,2,4,8
""",
    ),
    "heritability": (
        "the heritability of a trial, or with a pedigree",
        """examples:
  bvc heritability trial.csv "yield ~ rep + (1|gen)" --genotype gen
  bvc heritability birds.csv "tarsus ~ (1|animal)" --genotype animal \\
    --related animal=pedigree.csv
""",
    ),
}


def add_study_flags(name: str, command: argparse.ArgumentParser) -> None:
    """Those of one study, and those that all four have."""
    add = command.add_argument
    if name == "gauge":
        add("--part", metavar="COLUMN", help="default: one called part, sample or the like")
        who = command.add_mutually_exclusive_group().add_argument
        who("--operator", metavar="COLUMN", help="default: one called operator, appraiser or the like")
        who("--no-operator", action="store_true", help="the study has no operators")
        add("--measurement", metavar="COLUMN", help="of a long table, if several could be it")
        each = "; with --by, also NAME=VALUE for each"
        width = f"the upper specification limit less the lower{each}"
        add("--tolerance", action="append", metavar="WIDTH", help=width)
        for end in ("lower", "upper"):
            add(f"--{end}", action="append", metavar="LIMIT", help=f"the {end} specification limit{each}")
        add("--pool", type=float, metavar="P", help="pool the interaction above this p-value (default: 0.05)")
        add("--nested", action="store_true", help="each operator has their own parts, whatever the labels")
        add("--fixed-operators", action="store_true", help="these are the only operators")
    if name in ("gauge", "precision"):
        things = "characteristics" if name == "gauge" else "samples"
        split = command.add_mutually_exclusive_group()
        split.add_argument("--by", metavar="COLUMN", help=f"analyse each of its {things} on its own")
        split.add_argument("--no-by", action="store_true", help=f"pool what seem to be several {things}")
    if name == "precision":
        add("--laboratory", metavar="COLUMN", help="default: a factor called lab, site or the like")
        add(
            "--claim",
            action="append",
            metavar="NAME=SD",
            help=(
                "such as repeatability=2.5, total=3%% for a CV, or P1:total=3%% for one sample; may be "
                "repeated"
            ),
        )
    if name == "generalizability":
        add("--object", required=True, metavar="TERM", help="what is measured")
        add("--size", action="append", metavar="FACET=N,N", help="planned numbers; may be repeated")
        add("--fixed", action="append", metavar="FACET", help="a facet with no other levels; may be repeated")
        add("--target", type=float, help="the coefficient to reach (default: 0.8)")
        add("--method", help="the classical method (default: reml)")
    if name == "heritability":
        add("--genotype", required=True, metavar="TERM", help="the random term of the genotypes or animals")
    add("--no-posterior", action="store_true", help="only the classical answers")
    add("--plot", metavar="FILE", help="save the charts (.png, .pdf or .svg)")


def add_report_flags(command: argparse.ArgumentParser) -> None:
    """For a command that can write its result as a report too."""
    add = command.add_argument
    add("-o", "--report", dest="output", metavar="FILE", help="write a self-contained HTML report")
    add("--title", help="the report's heading")
