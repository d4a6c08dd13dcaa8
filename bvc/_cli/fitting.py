"""bvc fit: the posterior beside REML, or one classical method."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

from bvc._bayes.sampling import SAMPLERS
from bvc._classical.derived import FUNCTION_INTERVALS
from bvc._classical.fit import Fit
from bvc._classical.methods import METHODS
from bvc._cli import inputs
from bvc._cli.checks import checks
from bvc._cli.output import Output, check_outputs, model_keys, scale_keys, write_csv
from bvc._model import At, Model
from bvc._structures.families.registry import scale_lines
from bvc._support.display import (
    ERRORS,
    POINTS,
    at_lines,
    coefficient_table,
    headed_lines,
    interval_headings,
    number,
    on_scale,
    text_table,
    with_known_digits,
)
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    DataError,
    DataWarning,
    EstimateWarning,
    MethodError,
    check_choice,
    distinct,
)
from bvc._support.export import with_scale_column
from bvc._support.seeds import chosen_seed

_CHECKS = ("conflict", "loo", "influence", "ask")


def fit(arguments: Namespace) -> Output:
    """bvc fit."""
    check_outputs(arguments)
    check_choice("method", arguments.method, (*SAMPLERS, *METHODS))
    classical = arguments.method in METHODS
    posterior_flags = ("prior", "fixed_prior", "draws", "warmup", "chains", "hdi", "save", *_CHECKS)
    for flag in inputs.given(arguments, *(posterior_flags if classical else ("negative", "interval", "df"))):
        other = "the posterior" if classical else "a classical method"
        raise BvcError(
            f"--{flag.replace('_', '-')} is for {other}, and does not go with --method {arguments.method}."
        )
    if arguments.ask and arguments.influence is None:
        raise BvcError("--ask goes with --influence here. For the answer itself, use bvc sensitivity --ask.")
    model = inputs.declare(arguments)
    if arguments.quadrature is not None:
        model._facts.check_quadrature(arguments.quadrature)
    return (_classical_fit if classical else _posterior_fit)(model, arguments, inputs.at(arguments, model))


def _posterior_fit(model: Model, arguments: Namespace, at: At) -> Output:
    functions, level = inputs.pairs(arguments.derive, "--derive"), arguments.level
    options = inputs.options(arguments)
    if {"prior", "fixed_prior"} & set(options):
        raise BvcError("Give the prior with --prior, and that on the coefficients with --fixed-prior.")
    prior = inputs.prior(arguments.prior, arguments)
    post = model.sample(prior, method=arguments.method, **inputs.sampling(arguments), **options)
    scales, link = _scales(model, arguments), model._facts.quantities.link
    summaries = [post.summary(level, arguments.hdi, at=at, scale=scale) for scale in scales]
    fixed = post.fixed_effects(level, arguments.hdi)
    derived = post.derive(functions, level, arguments.hdi, at=at) if functions else None
    margins = _margins(post, arguments, hdi=arguments.hdi)
    checked = checks(post, arguments, at)
    beside: Fit | None = None
    method = "ml" if arguments.quadrature == 1 else "reml"
    try:
        beside = model.fit(method, **inputs.given(arguments, "quadrature"))
        cautions = _beside_a_posterior(beside.warnings, post.warnings)
    except (MethodError, DataError) as error:  # tied or separated rows leave a posterior, and no maximum
        cautions = (EstimateWarning(f"{method.upper()} is absent. {error}"),)
    if arguments.effects:
        write_csv(post.random_effects(level=level), arguments.effects)
    if arguments.save:
        post.save(arguments.save)
    for scale, summary in zip(scales, summaries, strict=True):
        summary[method] = float("nan") if beside is None else beside.estimates(at=at, scale=scale)
    if derived is not None:
        derived[method] = [
            beside._value(function, at)[0] if beside else float("nan") for function in functions.values()
        ]
    fixed[method] = float("nan") if beside is None else beside.fixed_effects()["estimate"]

    def shown(table: pd.DataFrame) -> pd.DataFrame:
        headings = {"estimate": "median"} | ({} if arguments.hdi else interval_headings(level))
        view = with_known_digits(table)[POINTS].rename(columns=headings)
        view["MC error"] = table[ERRORS].max(axis=1).map(lambda error: number(float(f"{error:.1g}"), 1))
        view["ESS"] = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0).astype(int)
        view["R-hat"] = table["r_hat"].map(lambda value: "-" if pd.isna(value) else f"{value:.3f}")
        return (
            view.assign(**{method.upper(): table[method]}) if beside is not None and method in table else view
        )

    tables = [shown(summaries[0])] if scales[0] == "latent" else []
    if len(fixed):
        tables.append(pd.concat({"fixed effect": shown(coefficient_table(fixed, [method]))}))
    if derived is not None:
        tables.append(pd.concat({"derived": shown(derived)}))
    lines = post._description() + ([("Limits", f"{100 * level:g}% highest density")] if arguments.hdi else [])
    heterogeneity, its_key = _i_squared(model, post, arguments, at)
    blocks = [headed_lines([*lines, *at_lines(at), *scale_lines(link, scales), *heterogeneity])]
    blocks += [text_table(on_scale(pd.concat(tables), link and "latent"))] if tables else []
    blocks += [text_table(shown(summaries[-1]))] if scales[-1] == "response" else []
    data: dict[str, Any] = {
        **model_keys(model, at),
        "method": "posterior",
        "prior": post.prior,
        "sampler": post.sampler,
    }
    data |= {
        "seed": post.seed,
        "level": level,
        "hdi": arguments.hdi,
        "summary": summaries[0],
        **scale_keys(summaries),
        "fixed_effects": fixed,
    }
    data |= {
        "derived": [] if derived is None else derived,
        f"{method}_loglik": None if beside is None else beside.loglik,
    }
    blocks += [*_margin_blocks(margins), *[checked.text] * bool(checked.text)]
    said = distinct([*post.warnings, *cautions, *checked.warnings])
    return Output(
        "\n\n".join(blocks), data | its_key | margins | checked.data, said, with_scale_column(summaries)
    )


def _beside_a_posterior(
    of_fit: tuple[BvcWarning, ...], said: tuple[BvcWarning, ...]
) -> tuple[BvcWarning, ...]:
    """A fit's cautions. Both schools check the dispersion, and one warning of it is enough."""
    headings = {str(caution).partition(":")[0] for caution in said if isinstance(caution, DataWarning)}
    return tuple(caution for caution in of_fit if str(caution).partition(":")[0] not in headings)


def _classical_fit(model: Model, arguments: Namespace, at: At) -> Output:
    options = inputs.options(arguments) | inputs.given(arguments, "negative", "quadrature")
    result = model.fit(arguments.method, **options)
    scales = _scales(model, arguments)
    link = model._facts.quantities.link
    functions, cautions = inputs.pairs(arguments.derive, "--derive"), []
    if arguments.interval == "bootstrap":
        result._seed = chosen_seed(arguments.seed)
    summaries = [
        result.summary(arguments.level, at=at, scale=scale, interval=arguments.interval) for scale in scales
    ]
    # A function has only a few of the methods, and otherwise keeps its default, as a row of the summary does.
    interval = arguments.interval if arguments.interval in FUNCTION_INTERVALS else None
    derived = result.derive(functions, arguments.level, at=at, interval=interval) if functions else None
    if arguments.effects:
        write_csv(result.random_effects(level=arguments.level), arguments.effects)
    heterogeneity, its_key = _i_squared(model, result, arguments, at)
    lines = [*model._facts.description(), *result._method_lines(), *at_lines(at), *scale_lines(link, scales)]
    blocks = [headed_lines([*lines, *heterogeneity])]
    for summary in summaries:
        view = summary[[*POINTS, "se", "interval"]].rename(columns=interval_headings(arguments.level))
        view["interval"] += summary["clipped"].map({True: "*", False: " "})
        blocks.append(text_table(view))
    if any(summary["clipped"].any() for summary in summaries):
        blocks.append("* A limit was clipped to the range of the quantity; --json gives the raw one.")
    if derived is not None:
        blocks.append(
            text_table(pd.concat({"derived": derived.rename(columns=interval_headings(arguments.level))}))
        )
    try:
        fixed = result.fixed_effects(arguments.df, arguments.level)
    except MethodError as error:
        if arguments.df is not None:
            raise
        fixed = pd.DataFrame()
        cautions.append(EstimateWarning(f"No fixed effects. {error}"))
    if len(fixed):
        blocks.append(
            text_table(
                pd.concat(
                    {"fixed effect": coefficient_table(fixed, [name for name in POINTS if name in fixed])}
                )
            )
        )
    margins = _margins(result, arguments, **inputs.given(arguments, "df"))
    blocks += _margin_blocks(margins)
    data: dict[str, Any] = {
        **model_keys(model, at),
        "method": result.method,
        "level": arguments.level,
    }
    data |= {"summary": summaries[0], **scale_keys(summaries)}
    data |= {"fixed_effects": fixed, "loglik": result.loglik, "details": result.details}
    data |= {} if derived is None else {"derived": derived}
    return Output(
        "\n\n".join(blocks),
        data | its_key | margins,
        (*result.warnings, *cautions),
        with_scale_column(summaries),
    )


def _margins(result: Any, arguments: Namespace, **options: Any) -> dict[str, pd.DataFrame]:
    """The tables of --means and --contrasts, under their JSON keys."""
    wanted = inputs.given(arguments, "means", "contrasts")
    return {key: getattr(result, key)(factor, arguments.level, **options) for key, factor in wanted.items()}


def _margin_blocks(margins: dict[str, pd.DataFrame]) -> list[str]:
    blocks = []
    for key, table in margins.items():
        shown = with_known_digits(table) if ERRORS[0] in table else coefficient_table(table, POINTS)
        shown = shown.drop(columns=["note", "t", "p_unadjusted", *ERRORS], errors="ignore")
        heading = f"Marginal {key}" + ", with Tukey's adjustment" * ("p" in table)
        blocks.append(f"{heading}\n{text_table(shown)}")
    return blocks


def _scales(model: Model, arguments: Namespace) -> list[str]:
    """Those on which `fit` gives its tables."""
    scales = list(model._facts.quantities.scales)
    return [arguments.scale] if arguments.scale in scales else scales


def _i_squared(
    model: Model, result: Any, arguments: Namespace, at: At
) -> tuple[list[tuple[str, str]], dict[str, Any]]:
    """Its line of text and its JSON key, if the model has known variances and a term."""
    if not (model._facts.quantities.has_known_variances and model.components):
        return [], {}
    from bvc._studies.i_squared import i_squared

    shares = i_squared(model, result, arguments.level, at, arguments.hdi)
    assert shares is not None
    estimate, lower, upper = (f"{number(100 * value, 3)}%" for value in shares)
    text = f"{estimate} ({lower} to {upper}), the sum of the shares"
    return [("I-squared", text)], {"i_squared": shares}
