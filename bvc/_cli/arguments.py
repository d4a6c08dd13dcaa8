"""The commands and their flags. Nothing heavy is imported here, so that --help is instant."""

from __future__ import annotations

import argparse
from collections.abc import Collection
from typing import Any

from bvc._cli.prior_arguments import PRIORS, add_prior_flags
from bvc._cli.study_arguments import STUDIES, add_report_flags, add_study_flags
from bvc._version import __version__

_METHODS = """methods:
  posterior: auto (default), exact, gibbs, pymc
  classical: reml, ml, henderson1, henderson2, henderson3, unweighted_means,
    weighted_means, symmetric_products, symmetric_differences, niedokos, oktaba,
    minque, minque0, minque1, bque, minqe, lamotte
"""
_COMMANDS = {
    "fit": (
        "the posterior beside REML, or one classical method",
        f"""{_METHODS}
{PRIORS}
examples:
  bvc fit blood_ph "ph ~ 1 + (1|dam/sire)"
  bvc fit dyestuff --prior "batch=sd-below:60" --seed 1 --save dyestuff.nc
  bvc fit now.csv "y ~ (1|lab)" --prior from-study:before.csv,0.5 --conflict
  bvc fit dyestuff --loo batch --influence batch
  bvc fit blood_ph --derive "heritability=4*dam/total"
  bvc fit dyestuff --method reml --derive "cv=100*sqrt(total)/mean"
  bvc fit pastes --method reml --interval profile
  bvc fit penicillin --method henderson3 --option adjust=partial --json
  bvc fit sleepstudy "reaction ~ days + (days|subject)" --at days=9
  bvc fit labs.csv "result ~ (1|lab)" --residual-by lab
  bvc fit trials.csv "effect ~ (1|trial)" --known-variance "I(se^2)"
  bvc fit birds.csv "cbind(weight, tarsus) ~ (1|nest)" --prior lkj:2
  bvc fit birds.csv "tarsus ~ sex + (1|animal)" --related animal=pedigree.csv
  bvc fit parts.csv "passed ~ (1|inspector) + (1|part)" --family binomial
  bvc fit nests.csv "eggs ~ offset(log(days)) + (1|female)" --family poisson
  bvc fit lines.csv "yield ~ (1|line)" --markers line=snps.csv --effects ebv.csv
""",
    ),
    "anova": (
        "sums of squares, expected mean squares and F tests",
        """examples:
  bvc anova blood_ph "ph ~ 1 + (1|dam/sire)"
  bvc anova worker_efficiency --method type3
""",
    ),
    "test": (
        "a test of a simpler model or a component; a Bayes factor",
        """examples:
  bvc test sleepstudy --against "reaction ~ days + (1|subject)"
  bvc test sleepstudy --component "Intercept,days|subject"
  bvc test labs.csv "result ~ (1|lab)" --residual-by lab --pool-residuals
  bvc test dyestuff --bayes-factor batch
""",
    ),
    "compare": (
        "the posterior beside every classical method that applies",
        """examples:
  bvc compare dyestuff2 "yield ~ 1 + (1|batch)" --plot comparison.png
  bvc compare blood_ph --methods reml,henderson3,minque1
""",
    ),
    "sensitivity": (
        "whether the conclusions survive the choice of prior",
        f"""{PRIORS}
examples:
  bvc sensitivity dyestuff2 "yield ~ 1 + (1|batch)"
  bvc sensitivity pastes --prior neutral --prior half-t:3,2 --plot priors.png
  bvc sensitivity dyestuff --baseline "batch=sd-below:100" \\
    --ask "passes=100 * sqrt(total) / mean < 6" --report priors.html
""",
    ),
    "icc": (
        "the six Shrout-Fleiss intraclass correlations",
        """examples:
  bvc icc shrout_fleiss --targets target --raters judge --ratings rating
  bvc icc wide.csv --targets patient          (one column for each rater)
  bvc icc wide.csv --targets patient --target 0.9 --report icc.html
""",
    ),
    **STUDIES,
    "report": (
        "one self-contained HTML report",
        """examples:
  bvc report blood_ph "ph ~ 1 + (1|dam/sire)" -o blood_ph.html
  bvc report gauge.xlsx "width ~ (1|part) + (1|operator)" --sheet Results
""",
    ),
    "datasets": ("list the bundled data sets", "examples:\n  bvc datasets\n"),
}
_WITHOUT_A_MODEL = ("icc", "gauge", "precision")
READING = (
    "sheet",
    "encoding",
    "delimiter",
    "decimal",
    "thousands",
    "header",
    "names",
    "missing",
    "wide",
    "wide_names",
    "fill_down",
    "skip_rows",
    "summaries",
    "spellings",
    "shared_labels",
    "hidden_rows",
)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _rows(text: str) -> list[int]:
    """Row numbers and ranges of them, such as 5,9-11."""
    rows: list[int] = []
    for part in _names(text):
        first, _, last = part.partition("-")
        if not (
            first.isdecimal() and (last or first).isdecimal() and 0 <= int(last or first) - int(first) < 2**20
        ):
            raise argparse.ArgumentTypeError(f"give rows such as 5,9-11, not {text!r}")
        rows += range(int(first), int(last or first) + 1)
    return rows


def _formatter(prog: str) -> argparse.HelpFormatter:
    return argparse.RawDescriptionHelpFormatter(prog, width=80)


def build_parser(words: Collection[str] = _COMMANDS) -> argparse.ArgumentParser:
    """The command line. Flags take time to set up, so only a command among `words` gets its own."""
    shared: dict[str, Any] = {"formatter_class": _formatter, "allow_abbrev": False}
    parser = argparse.ArgumentParser(
        prog="bvc",
        description="Variance components: how much of the variation comes from each source.",
        epilog='examples:\n  bvc fit blood_ph "ph ~ 1 + (1|dam/sire)"\n'
        '  bvc report results.xlsx "y ~ 1 + (1|lab/day)" -o report.html\n  bvc fit --help\n',
        **shared,
    )
    parser.add_argument("--version", action="version", version=f"bvc {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (summary, epilog) in _COMMANDS.items():
        usage = {"datasets": "", "icc": " DATA", "gauge": " DATA"}.get(name, " DATA [FORMULA]")
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name,
            help=summary,
            description=description,
            epilog=epilog,
            usage=f"bvc {name}{usage} [options]",
            **shared,
        )
        if name not in words:
            continue
        command.add_argument("--json", action="store_true", help="print strict JSON instead of tables")
        if name == "datasets":
            continue
        _add_command_flags(name, command)
        if name in ("fit", "test", "sensitivity", "report"):
            add_prior_flags(name, command)
        if name in ("sensitivity", "icc", *STUDIES):
            add_report_flags(command)
        if name not in _WITHOUT_A_MODEL:
            _add_family(name, command)
            _add_residual(command)
            _add_related(command)
        _add_reading(name, command)
    return parser


def _add_command_flags(name: str, command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("data", metavar="DATA", help="a file, - for standard input, or a bundled data set")
    if name == "icc":
        add("--targets", metavar="COLUMN", help="what was rated")
        add("--raters", metavar="COLUMN", help="who rated; for wide data, the rating columns, with commas")
        add("--ratings", metavar="COLUMN", help="the ratings; without it the data are wide")
        add("--k", type=float, help="raters in the average forms (default: median per target)")
        add(
            "--target",
            type=float,
            metavar="ICC",
            help="ask whether each form reaches it, under several priors",
        )
        add("--no-posterior", action="store_true", help="only the classical answers")
    elif name != "gauge":
        add("formula", metavar="FORMULA", nargs="?", help="as in lme4; a bundled data set has a default")
    if name in STUDIES:
        add_study_flags(name, command)
    elif name != "icc":
        add("--restricted", action="store_true", help="use the sum-to-zero conventions")
    if name == "test":
        add("--against", metavar="FORMULA", help="the simpler model, for the likelihood-ratio test")
        add("--pool-residuals", action="store_true", help="the simpler model has no --residual-by")
        add("--based-on", choices=("reml", "ml"), help="default: reml, or ml if the fixed parts differ")
        add("--component", metavar="NAME", help="instead, test one variance, correlation or fixed term")
        add("--method", help="of the test of --component, such as kenward_roger")
        return
    if name == "fit":
        add("--method", default="auto", help="a sampler or a classical method (see below)")
        add(
            "--negative",
            choices=("keep", "truncate", "project"),
            help="for a negative estimate (default: keep)",
        )
        add("--hdi", action="store_true", help="highest-density intervals")
        add(
            "--derive",
            action="append",
            metavar="NAME=EXPR",
            help="a function of the components; may be repeated",
        )
        add("--interval", metavar="METHOD", help="of a classical method's intervals, such as profile")
        add(
            "--df", metavar="METHOD", help="t tests of a classical fit: satterthwaite, kenward_roger or welch"
        )
        add("--means", metavar="FACTOR", help="add the marginal means of a fixed factor")
        add("--contrasts", metavar="FACTOR", help="add the difference of each pair of those means")
        add("--effects", metavar="FILE", help="write the random effects, such as breeding values, as CSV")
        add("--save", metavar="FILE", help="save the posterior as netCDF")
    if name == "anova":
        methods = (
            "sequential (default), partial, type3, fitting_constants, henderson1, henderson2, "
            "unweighted_means or weighted_means"
        )
        add("--method", default="sequential", help=methods)
    if name in ("fit", "anova"):
        add("--option", action="append", metavar="KEY=VALUE", help="an option of the method; may be repeated")
    if name == "compare":
        add("--methods", type=_names, metavar="A,B", help="default: all that apply")
    if name in ("compare", "sensitivity"):
        add("--plot", metavar="FILE", help="save the plot (.png, .pdf or .svg)")
        shown = "variance" if name == "compare" else "sd"
        add("--plot-quantity", metavar="NAME", help=f"such as share or correlation (default: {shown})")
    if name == "report":
        add("-o", "--output", default="report.html", metavar="FILE", help="default: report.html")
        add("--title", help="the report's heading")
    else:
        add("--csv", metavar="FILE", help="also write the main table as CSV")
    if name == "anova":
        return
    if name == "sensitivity":
        add("--prior", action="append", help="repeat it; the first is the baseline (default: a standard set)")
        add("--baseline", metavar="PRIOR", help="your own prior, which all the others are set beside")
    else:
        add("--prior", help="default: neutral (see bvc fit --help)")
    if name != "icc" and name not in STUDIES:
        add("--fixed-prior", metavar="PRIOR", help="on the coefficients; default: flat (see bvc fit --help)")
        add(
            "--at",
            action="append",
            metavar="COLUMN=VALUE",
            help="give the total, shares, ratios and ICCs at this value of a slope's column, or of a column "
            "that the residual depends on; may be repeated (default: averaged over the rows)",
        )
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--seed", type=int, help="to repeat a run")
    for flag, text in (("draws", "for each chain"), ("warmup", "for each chain"), ("chains", "default: 4")):
        add(f"--{flag}", type=int, metavar="N", help=text)


def _add_family(name: str, command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the response (normal unless given)").add_argument
    add("--family", help="binomial (0 and 1, two labels, or cbind(successes, failures)) or poisson (counts)")
    add("--link", help="for binomial: logit (default), probit or cloglog")
    if name in ("fit", "compare", "sensitivity"):
        default = "both" if name == "fit" else "latent"
        add("--scale", choices=("latent", "response"), help=f"of the shares and ICCs (default: {default})")
    if name in ("fit", "test"):
        add("--quadrature", type=int, metavar="N", help="nodes for one term; 1 is glmer's Laplace fit")


def _add_residual(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the residual (one variance for all rows unless given)").add_argument
    add("--residual-by", metavar="COLUMN", help="each level has its own residual variance")
    add("--weights", metavar="COLUMN", help="a row's residual variance is divided by its weight")
    add("--known-variance", metavar="COLUMN", help='each row has this variance; or arithmetic: "I(se^2)"')


def _add_related(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "related levels (independent unless given; each may be repeated)"
    ).add_argument
    add(
        "--related",
        action="append",
        metavar="GROUP=FILE",
        help="a pedigree (also of PLINK or BLUPF90), a matrix with labels, or its entries as id, id, value",
    )
    add(
        "--markers",
        action="append",
        metavar="GROUP=FILE",
        help="marker calls for a genomic matrix, also PLINK's .raw or BLUPF90's SNP file",
    )
    add(
        "--related-read",
        action="append",
        metavar="KEY=VALUE",
        help="for those files, such as sheet=Pedigree, missing=7001,7002 or columns=ID,SIRE,DAM",
    )


def _add_reading(name: str, command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the file (all detected unless given)").add_argument
    add("--sheet", help="a workbook's sheet, by name or number")
    add("--encoding", help="such as utf-8 or cp1252")
    add("--delimiter", help="one character, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark")
    add("--thousands", metavar="MARK", help="the thousands separator")
    add("--header", type=int, metavar="ROW", help="the row with the column names, from 1")
    add("--no-header", action="store_true", help="there is none: the columns are column_1, column_2, ...")
    add("--names", type=_names, metavar="A,B", help="a name for each column of a file that has none")
    add("--missing", action="append", metavar="TEXT", help="a spelling of missing; may be repeated")
    add(
        "--missing-in",
        action="append",
        metavar="COLUMN=TEXT",
        help="the same for one column, such as weight=0; weight= confirms that it has no code",
    )
    add(
        "--spellings",
        choices=("auto", "merge", "keep"),
        help="labels that differ only in case or spacing: auto refuses them, merge makes them one level, and "
        "keep takes them as written",
    )
    add("--shared-labels", type=_names, metavar="A,B", help="a label that comes again is the same level")
    add("--hidden-rows", choices=("drop", "keep"), help="of a sheet; they are refused without this")
    add("--skip-rows", type=_rows, action="extend", metavar="ROWS", help="rows to leave out, such as 5,9-11")
    add(
        "--summaries",
        choices=("auto", "drop", "keep"),
        help="rows and columns of means, ranges and totals: auto leaves out the clear ones and refuses the "
        "doubtful, drop leaves out both, and keep reads them as data",
    )
    add(
        "--fill-down",
        type=_names,
        nargs="?",
        const=True,
        metavar="A,B",
        help="an empty label means the one above it (default: in every column of labels)",
    )
    if name != "icc":
        add(
            "--wide",
            type=_names,
            metavar="A,B",
            help="columns to stack, one for each rater or replicate; A,...,F for a run",
        )
        add(
            "--wide-names",
            type=_names,
            metavar="LABEL,VALUE",
            help="the stacked columns (default: column,value)",
        )
    if name not in _WITHOUT_A_MODEL:
        add("--count", metavar="COLUMN", help="the data are cell means, with these counts")
        add("--within-ss", metavar="SS", help="their pooled sum of squares within cells, or its column")
