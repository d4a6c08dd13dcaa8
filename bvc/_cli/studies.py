"""The commands for gauge, precision, generalizability and heritability studies."""

from __future__ import annotations

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import bvc
from bvc._cli import inputs
from bvc._cli.output import Output, check_outputs, save_plot
from bvc._support.errors import BvcError

if TYPE_CHECKING:
    from bvc._studies.answers import Study


def _settings(arguments: Namespace, *own: str) -> dict[str, Any]:
    """The arguments that every study takes, and these flags if they are given."""
    check_outputs(arguments)
    if arguments.title is not None and arguments.output is None:
        raise BvcError("--title is the heading of the report. Add --report FILE.")
    named = inputs.given(arguments, "level", "prior", *own)
    return named | inputs.sampling(arguments) | {"posterior": not arguments.no_posterior}


def _output(study: Study, arguments: Namespace) -> Output:
    save_plot(study.plot, arguments)
    if arguments.output is not None:
        bvc.report(study, arguments.output, title=arguments.title)
    model, post = study._sources[0]
    data = {"formula": model.formula, "level": study.level, "table": study.table, **study._further_keys()}
    data |= {"words": study.words, "prior": post and post.prior, "seed": post and post.seed}
    return Output(study._text(), data, study.warnings, study.table)


def gauge(arguments: Namespace) -> Output:
    """bvc gauge."""
    settings = _settings(
        arguments, "part", "operator", "measurement", "tolerance", "pool", "nested", "fixed_operators"
    )
    settings |= {"operator": None} if arguments.no_operator else {}
    settings |= (
        {"limits": (arguments.lower, arguments.upper)} if inputs.given(arguments, "lower", "upper") else {}
    )
    data, read, _ = inputs.source(arguments)
    return _output(bvc.gauge(data, read=read, **settings), arguments)


def precision(arguments: Namespace) -> Output:
    """bvc precision."""
    settings, (data, read, bundled) = _settings(arguments, "by", "laboratory"), inputs.source(arguments)
    if bundled and bundled.count:
        raise BvcError(f"A precision study needs the single results, and {bundled.name} holds cell means.")
    claims = {
        tuple(name.rsplit(":", 1)) if ":" in name else name: value
        for name, value in inputs.pairs(arguments.claim, "--claim").items()
    }
    formula = inputs.formula_of(arguments, bundled)
    return _output(bvc.precision(formula, data, claims=claims, read=read, **settings), arguments)


def generalizability(arguments: Namespace) -> Output:
    """bvc generalizability."""
    settings, given = (
        _settings(arguments, "fixed", "target", "method"),
        inputs.pairs(arguments.size, "--size"),
    )
    try:
        sizes = {name: [float(each) for each in text.split(",")] for name, text in given.items()}
    except ValueError:
        raise BvcError("--size takes a facet and its numbers, as in rater=1,2,4.") from None
    return _output(
        bvc.generalizability(inputs.declare(arguments), arguments.object, sizes, **settings), arguments
    )


def heritability(arguments: Namespace) -> Output:
    """bvc heritability."""
    settings = _settings(arguments)
    return _output(bvc.heritability(inputs.declare(arguments), arguments.genotype, **settings), arguments)
