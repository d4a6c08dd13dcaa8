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


def _settings(arguments: Namespace, *flags: str) -> dict[str, Any]:
    """The arguments that every study takes, and these flags if they are given."""
    check_outputs(arguments)
    if arguments.title is not None and arguments.output is None:
        raise BvcError("--title is the heading of the report. Add --report FILE.")
    named = inputs.given(arguments, "level", "prior", *flags)
    return named | inputs.sampling(arguments) | {"posterior": not arguments.no_posterior}


def _output(study: Study, arguments: Namespace) -> Output:
    save_plot(study.plot, arguments)
    if arguments.output is not None:
        bvc.report(study, arguments.output, title=arguments.title)
    model, post = study._sources[0]
    data = {"formula": model.formula, "level": study.level, "table": study.table, **study._further_keys()}
    data |= {"words": study.words, "prior": post and post.prior, "seed": post and post.seed}
    return Output(study._text(), data, study.warnings, study.table)


def _numbers(arguments: Namespace, name: str) -> Any:
    """A flag's one number, or its mapping from characteristic to number, or None."""
    texts = getattr(arguments, name)
    try:
        if texts is None or (len(texts) == 1 and "=" not in texts[0]):
            return texts and float(texts[0])
        return {label: float(text) for label, text in inputs.pairs(texts, f"--{name}").items()}
    except ValueError:
        raise BvcError(
            f"--{name} takes one number, or with --by NAME=NUMBER for each characteristic."
        ) from None


def _limits(arguments: Namespace) -> Any:
    ends = [_numbers(arguments, end) for end in ("lower", "upper")]
    if not (labels := [label for end in ends if isinstance(end, dict) for label in end]):
        return None if ends == [None, None] else ends
    if any(isinstance(end, float) for end in ends):
        raise BvcError("Give both --lower and --upper as NAME=NUMBER, or both as one number.")
    return {label: [end and end.get(label) for end in ends] for label in labels}


def _by(arguments: Namespace) -> Any:
    return False if arguments.no_by else arguments.by


def gauge(arguments: Namespace) -> Output:
    """bvc gauge."""
    settings = _settings(arguments, "part", "operator", "measurement", "pool", "nested", "fixed_operators")
    settings |= {"operator": None} if arguments.no_operator else {}
    settings |= {
        "by": _by(arguments),
        "tolerance": _numbers(arguments, "tolerance"),
        "limits": _limits(arguments),
    }
    data, read, _ = inputs.source(arguments)
    return _output(bvc.gauge(data, read=read, **settings), arguments)


def precision(arguments: Namespace) -> Output:
    """bvc precision."""
    settings, (data, read, bundled) = _settings(arguments, "laboratory"), inputs.source(arguments)
    if bundled and bundled.count:
        raise BvcError(f"A precision study needs the single results, and {bundled.name} holds cell means.")
    claims = {
        tuple(name.rsplit(":", 1)) if ":" in name else name: value
        for name, value in inputs.pairs(arguments.claim, "--claim").items()
    }
    formula = inputs.formula_of(arguments, bundled)
    return _output(
        bvc.precision(formula, data, by=_by(arguments), claims=claims, read=read, **settings), arguments
    )


def generalizability(arguments: Namespace) -> Output:
    """bvc generalizability."""
    settings = _settings(arguments, "fixed", "target", "method")
    given = inputs.pairs(arguments.size, "--size")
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
