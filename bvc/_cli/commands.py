"""The short commands: what each runs, and how it lays the result out."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

from bvc import datasets as bundled
from bvc._cli import inputs
from bvc._cli.output import (
    Output,
    check_outputs,
    model_keys,
    save_plot,
    save_report,
    scale_keys,
    without_warnings,
)
from bvc._model import At, Model
from bvc._studies.plain_figures import expected_squares
from bvc._support.display import headed_lines, paragraph, text_table
from bvc._support.errors import BvcError, distinct, muted

_OTHER_PLOTS = ("tipping", "answers", "prior", "coefficient")


def _declare_for_study(arguments: Namespace) -> tuple[Model, At]:
    check_outputs(arguments)
    model = inputs.declare(arguments)
    quantity = getattr(arguments, "plot_quantity", None)
    if quantity is not None and not (arguments.command == "sensitivity" and quantity in _OTHER_PLOTS):
        model._facts.quantities.check(quantity)
    return model, inputs.at(arguments, model)


def anova(arguments: Namespace) -> Output:
    """bvc anova."""
    check_outputs(arguments)
    model = inputs.declare(arguments)
    with muted() as cautions:
        table = model.anova(arguments.method, **inputs.options(arguments))
    tests = table[["df", "ss", "ms", "F", "df_denominator", "p"]].rename(columns={"df_denominator": "df2"})
    expected = expected_squares(table, model.components)
    against = [
        paragraph(
            f"{source}: {row.denominator}"
            + ("" if pd.isna(row.F) else f" ({'exact' if row.exact else 'approximate'})"),
            "  ",
        )
        for source, row in table.iloc[:-1].iterrows()
    ]
    blocks = [headed_lines([*model._facts.description(), ("Method", arguments.method)]), text_table(tests)]
    if against:
        blocks.append("\n".join(["Each mean square is tested against:", *against]))
    title = "Coefficients of the expected mean squares"
    title += "; a fixed row also has its own effects:" if table["fixed"].any() else ":"
    blocks.append(f"{title}\n{text_table(expected)}")
    rows = table.drop(columns=[f"ems[{name}]" for name in model.components]).assign(
        ems=expected.to_dict("records")
    )
    data: dict[str, Any] = {"model": model._facts.outline(), "method": arguments.method, "anova": rows}
    return Output("\n\n".join(blocks), data, (*model.warnings, *cautions), table)


def test(arguments: Namespace) -> Output:
    """bvc test."""
    if arguments.bayes_factor is not None:
        return _bayes_factor(arguments)
    for flag in inputs.given(arguments, "prior", "fixed_prior", "seed", "csv"):
        raise BvcError(f"--{flag.replace('_', '-')} goes with --bayes-factor, and not with a classical test.")
    is_nested = arguments.against is not None or arguments.pool_residuals
    if is_nested == (arguments.component is not None):
        raise BvcError(
            "Say what to test: either a simpler model, with --against FORMULA or --pool-residuals, or one "
            "variance or correlation, with --component NAME; or a random term, with --bayes-factor TERM."
        )
    if arguments.pool_residuals and arguments.residual_by is None:
        raise BvcError("--pool-residuals tests whether residual variances differ, so it needs --residual-by.")
    options = inputs.given(arguments, "based_on", "quadrature")
    if is_nested:
        if arguments.method is not None:
            raise BvcError("--method goes with --component. Two models are compared by their likelihoods.")
        model, simpler = inputs.declare_nested(arguments)
        result, against = model.test_against(simpler, **options), {"against": simpler._facts.outline()}
        lines = [("Against", simpler.formula + ", with one residual variance" * arguments.pool_residuals)]
    else:
        model, against, lines = inputs.declare(arguments), {}, []
        method = arguments.method or ("likelihood_ratio" if options else None)
        result = model.test(arguments.component, method, **options)
    keys = ("hypothesis", "method", "statistic", "df", "p", "exact", "conservative")
    data = {"model": model._facts.outline(), **against, **{key: getattr(result, key) for key in keys}}
    text = headed_lines([*model._facts.description(), *lines, *result._parts()[0]])
    return Output(text, data, distinct([*model.warnings, *result.warnings]))


def _bayes_factor(arguments: Namespace) -> Output:
    for flag in inputs.given(
        arguments, "against", "pool_residuals", "based_on", "component", "method", "quadrature"
    ):
        raise BvcError(
            f"--{flag.replace('_', '-')} is for a classical test, and does not go with --bayes-factor."
        )
    check_outputs(arguments)
    model, prior = inputs.declare(arguments), inputs.prior(arguments.prior, arguments)
    result = model.bayes_factor(arguments.bayes_factor, prior, **inputs.sampling(arguments))
    keys = ("components", "log", "value", "error", "table", "prior", "seed", "words")
    data = {"model": model._facts.outline(), **{key: getattr(result, key) for key in keys}}
    return Output(without_warnings(result), data, result.warnings, result.table)


def compare(arguments: Namespace) -> Output:
    """bvc compare."""
    from bvc._studies import comparison

    model, at = _declare_for_study(arguments)
    settings = inputs.sampling(arguments) | inputs.given(arguments, "scale")
    result = comparison.compare(
        model,
        arguments.methods,
        prior=inputs.prior(arguments.prior, arguments),
        level=arguments.level,
        at=at,
        **settings,
    )
    save_plot(result.plot, arguments)
    data: dict[str, Any] = {
        **model_keys(model, at),
        "level": result.level,
        "table": result.table,
        **scale_keys([result.table]),
        "skipped": result.skipped,
    }
    data |= {key: getattr(result.posterior, key, None) for key in ("prior", "seed")}
    return Output(without_warnings(result), data, result.warnings, result.table)


def sensitivity(arguments: Namespace) -> Output:
    """bvc sensitivity."""
    from bvc._studies import prior_sensitivity

    model, at = _declare_for_study(arguments)
    priors = [inputs.prior(text, arguments) for text in arguments.prior or []]
    result = prior_sensitivity.sensitivity(
        model,
        priors[0] if len(priors) == 1 else priors or None,
        ask=inputs.questions(arguments),
        prior=inputs.prior(arguments.baseline, arguments),
        threshold=arguments.threshold,
        level=arguments.level,
        at=at,
        **inputs.sampling(arguments),
        **inputs.given(arguments, "scale"),
    )
    save_plot(result.plot, arguments)
    save_report(result, arguments)
    data: dict[str, Any] = {
        **model_keys(model, at),
        "level": result.level,
        "baseline": result.baseline,
    }
    data |= {
        "seed": result.posteriors[result.baseline].seed,
        "table": result.table,
        "verdicts": result.verdicts,
        **scale_keys([result.table]),
    }
    data |= {
        "priors": result.priors["values"].to_dict(),
        "prior_words": result.priors[["words", "method", "draws"]],
        "skipped": result.skipped,
        "conflict": result.conflict,
    }
    if arguments.ask:
        asked = ("threshold", "answers", "decisions", "tipping", "curves", "classical")
        data |= {key: getattr(result, key) for key in asked}
    return Output(result._text(), data, result.warnings, result.answers if arguments.ask else result.table)


def icc(arguments: Namespace) -> Output:
    """bvc icc."""
    from bvc._studies import intraclass

    check_outputs(arguments)
    data, read, _ = inputs.source(arguments)
    raters = arguments.raters
    if raters and arguments.ratings is None and "," in raters:
        raters = [name.strip() for name in raters.split(",")]
    if arguments.target is not None and arguments.no_posterior:
        raise BvcError("--target is a question to the posterior, so it does not go with --no-posterior.")
    named = inputs.given(arguments, "k", "level", "target") | inputs.sampling(arguments)
    named["prior"] = inputs.prior(arguments.prior, arguments, model_of=None)
    result = intraclass.icc(
        data,
        arguments.targets,
        raters,
        arguments.ratings,
        posterior=not arguments.no_posterior,
        read=read,
        **named,
    )
    save_report(result, arguments)
    post = result.posteriors.get("one-way")
    keys = {"k": result.k, "level": result.level, "table": result.table}
    keys |= {key: getattr(post, key, None) for key in ("prior", "seed")}
    text = without_warnings(result)
    if arguments.target is not None and (by_prior := result.sensitivity):
        keys |= {"target": arguments.target, "answers": by_prior.answers, "decisions": by_prior.decisions}
        findings = (
            paragraph(f"{name}: {words}", "- ") for name, words in by_prior.decisions["words"].items()
        )
        text += "\n\n" + "\n".join(findings)
    return Output(text, keys, result.warnings, result.table)


def report(arguments: Namespace) -> Output:
    """bvc report."""
    from bvc._quantities.questions import read_questions
    from bvc._report import write_report
    from bvc._studies.prior_sensitivity import Inquiry

    model, at = _declare_for_study(arguments)
    settings = inputs.sampling(arguments)
    seed = settings.pop("seed", None)
    prior, questions = inputs.prior(arguments.prior, arguments), read_questions(inputs.questions(arguments))
    inquiry = Inquiry(model, prior, settings, None, questions, {}, arguments.level, arguments.threshold, at)
    post, cautions = write_report(inquiry, arguments.output, seed, arguments.title)
    data: dict[str, Any] = {
        **model_keys(model, at),
        "path": arguments.output,
        "prior": post.prior,
        "seed": post.seed,
    }
    return Output(f"Wrote {arguments.output}", data, cautions)


def datasets(_: Namespace) -> Output:
    """bvc datasets."""
    described = [bundled.info(name) for name in bundled.names()]
    entries = [
        "\n".join([each.name, *(paragraph(t, "  ") for t in (each.description, each.formula, each.source))])
        for each in described
    ]
    return Output("\n".join(entries), {"datasets": [vars(each) for each in described]})
