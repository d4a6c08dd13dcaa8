"""The commands for gauge, precision, generalizability and heritability studies."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import bvc
from bvc._cli import inputs
from bvc._cli.output import Output, check_outputs, save_plot, save_report
from bvc._support.errors import BvcError

if TYPE_CHECKING:
    from bvc._model import Model
    from bvc._studies.answers import Study


def _settings(arguments: Namespace, *flags: str) -> dict[str, Any]:
    """The arguments that every study takes, and these flags if they are given."""
    check_outputs(arguments)
    named = inputs.given(arguments, "level", *flags)
    return named | inputs.sampling(arguments) | {"posterior": not arguments.no_posterior}


def _output(study: Study, arguments: Namespace) -> Output:
    save_plot(study.plot, arguments)
    save_report(study, arguments)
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


def _from_data(run: Callable[..., Study], arguments: Namespace) -> Output:
    """A study that declares its own model, and so that of an earlier study too."""

    def model_of(earlier: Namespace) -> Model:
        study = run(earlier, posterior=False)
        if len(study._sources) > 1:
            raise BvcError("It is the prior of one sample or characteristic, so it does not go with --by.")
        return study._sources[0][0]

    settings = _settings(arguments)
    return _output(
        run(arguments, prior=inputs.prior(arguments.prior, arguments, model_of), **settings), arguments
    )


def _gauge(arguments: Namespace, **settings: Any) -> Study:
    settings |= inputs.given(
        arguments, "part", "operator", "measurement", "pool", "nested", "fixed_operators"
    )
    settings |= {"operator": None} if arguments.no_operator else {}
    settings |= {
        "by": _by(arguments),
        "tolerance": _numbers(arguments, "tolerance"),
        "limits": _limits(arguments),
    }
    data, read, _ = inputs.source(arguments)
    return bvc.gauge(data, read=read, **settings)


def _precision(arguments: Namespace, **settings: Any) -> Study:
    data, read, bundled = inputs.source(arguments)
    if bundled and bundled.count:
        raise BvcError(f"A precision study needs the single results, and {bundled.name} holds cell means.")
    claims = {
        tuple(name.rsplit(":", 1)) if ":" in name else name: value
        for name, value in inputs.pairs(arguments.claim, "--claim").items()
    }
    settings |= inputs.given(arguments, "laboratory")
    formula = inputs.formula_of(arguments, bundled)
    return bvc.precision(formula, data, by=_by(arguments), claims=claims, read=read, **settings)


def gauge(arguments: Namespace) -> Output:
    """bvc gauge."""
    return _from_data(_gauge, arguments)


def precision(arguments: Namespace) -> Output:
    """bvc precision."""
    return _from_data(_precision, arguments)


def generalizability(arguments: Namespace) -> Output:
    """bvc generalizability."""
    settings = _settings(arguments, "fixed", "target", "method")
    settings["prior"] = inputs.prior(arguments.prior, arguments)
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
    settings = _settings(arguments) | {"prior": inputs.prior(arguments.prior, arguments)}
    return _output(bvc.heritability(inputs.declare(arguments), arguments.genotype, **settings), arguments)
