"""What each command runs, and how it lays the result out."""

from __future__ import annotations

import io
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bvc import datasets as bundled
from bvc._classical.fit import Fit
from bvc._classical.methods import METHODS
from bvc._cli import inputs
from bvc._model import At, Model
from bvc._support.display import (
    at_lines,
    coefficient_table,
    headed_lines,
    interval_headings,
    number,
    paragraph,
    plain_text,
    text_table,
)
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    DataError,
    EstimateWarning,
    MethodError,
    check_choice,
    check_level,
    distinct,
    muted,
)
from bvc._support.export import safe_csv
from bvc._support.files import check_writable, identify, write_file

_SAMPLERS = ("auto", "exact", "gibbs", "pymc")
_POINTS = ["estimate", "lower", "upper"]


@dataclass(frozen=True)
class Output:
    """A command's text, its JSON keys, its cautions, and the table for --csv."""

    text: str
    data: dict[str, Any]
    warnings: tuple[BvcWarning, ...] = ()
    table: pd.DataFrame | None = None


def write_csv(table: pd.DataFrame, path: str) -> None:
    """With a byte-order mark, without which Excel misreads UTF-8."""
    write_file(path, safe_csv(table).encode("utf-8-sig", errors="replace"))


def _check(arguments: Namespace) -> None:
    """Refuse what can be refused before a long run."""
    check_level(getattr(arguments, "level", 0.95), "--level")
    flag_of: dict[Path, str] = {}
    read = [identify(path) for path in (arguments.data, *inputs.related_files(arguments))]
    for flag, path in inputs.given(arguments, "csv", "save", "plot", "output", "effects").items():
        other = flag_of.setdefault(check_writable(path, read), flag)
        if other != flag:
            raise BvcError(f"--{other} and --{flag} both name {path}. Give each its own file.")
        if flag == "plot" and Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise BvcError(f"--plot needs a file name that ends in .png, .pdf or .svg, not {path!r}.")
    if getattr(arguments, "plot_quantity", None) is not None and not arguments.plot:
        raise BvcError("--plot-quantity needs a file to draw in. Add --plot FILE.")


def _declare_for_study(arguments: Namespace) -> tuple[Model, At]:
    _check(arguments)
    model = inputs.declare(arguments)
    if getattr(arguments, "plot_quantity", None) is not None:
        model._quantities.check(arguments.plot_quantity)
    return model, inputs.at(arguments, model)


def _model_keys(model: Model, at: At) -> dict[str, Any]:
    return {"model": model._outline()} | ({"at": at} if at else {})


def _i_squared(
    model: Model, result: Any, arguments: Namespace, at: At
) -> tuple[list[tuple[str, str]], dict[str, Any]]:
    """Its line of text and its JSON key, if the model has known variances."""
    if not model._quantities.parameters.is_residual_known:
        return [], {}
    from bvc._studies.i_squared import i_squared

    found = i_squared(model, result, arguments.level, at, arguments.hdi)
    assert found is not None
    estimate, lower, upper = (f"{number(100 * value, 3)}%" for value in found)
    text = f"{estimate} ({lower} to {upper}), the sum of the shares"
    return [("I-squared", text)], {"i_squared": found}


def _save_plot(draw: Callable[..., Any], arguments: Namespace) -> None:
    if path := arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure()
        draw(*inputs.given(arguments, "plot_quantity").values(), ax=figure)
        picture = io.BytesIO()
        figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=150)
        write_file(path, picture.getvalue())


def _without_warnings(result: Any) -> str:
    """A result's own text; the command line prints the warnings itself."""
    lines, tables, notes = result._parts()
    return plain_text(lines, tables, [note for note in notes if not isinstance(note, BvcWarning)])


def fit(arguments: Namespace) -> Output:
    """bvc fit."""
    _check(arguments)
    check_choice("method", arguments.method, (*_SAMPLERS, *METHODS))
    classical = arguments.method in METHODS
    posterior_flags = ("prior", "fixed_prior", "draws", "warmup", "chains", "hdi", "derive", "save")
    for flag in inputs.given(arguments, *(posterior_flags if classical else ("negative",))):
        other = "the posterior" if classical else "a classical method"
        raise BvcError(
            f"--{flag.replace('_', '-')} is for {other}, and does not go with --method {arguments.method}."
        )
    model = inputs.declare(arguments)
    return (_classical_fit if classical else _posterior_fit)(model, arguments, inputs.at(arguments, model))


def _posterior_fit(model: Model, arguments: Namespace, at: At) -> Output:
    functions, level = inputs.pairs(arguments.derive, "--derive"), arguments.level
    options = inputs.options(arguments)
    if {"prior", "fixed_prior"} & set(options):
        raise BvcError("Give the prior with --prior, and that on the coefficients with --fixed-prior.")
    post = model.sample(arguments.prior, method=arguments.method, **inputs.sampling(arguments), **options)
    summary, fixed = post.summary(level, arguments.hdi, at=at), post.fixed_effects(level, arguments.hdi)
    derived = post.derive(functions, level, arguments.hdi, at=at) if functions else None
    reml: Fit | None = None
    try:
        reml = model.fit("reml")
        cautions = reml.warnings
    except (MethodError, DataError) as error:  # tied rows leave a posterior, and no maximum
        cautions = (EstimateWarning(f"REML is absent. {error}"),)
    if arguments.effects:
        write_csv(post.random_effects(level=level), arguments.effects)
    if arguments.save:
        post.save(arguments.save)
    summary["reml"] = float("nan") if reml is None else reml.estimates(at=at)
    fixed["reml"] = float("nan") if reml is None else reml.fixed_effects()["estimate"]

    def shown(table: pd.DataFrame) -> pd.DataFrame:
        headings = {"estimate": "median"} | ({} if arguments.hdi else interval_headings(level))
        view = table[_POINTS].rename(columns=headings)
        view["ESS"] = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0).astype(int)
        view["R-hat"] = table["r_hat"].map(lambda value: "-" if pd.isna(value) else f"{value:.3f}")
        return view.assign(REML=table["reml"]) if reml is not None and "reml" in table else view

    tables = [shown(summary)]
    if len(fixed):
        tables.append(pd.concat({"fixed effect": shown(coefficient_table(fixed, [*_POINTS, "reml"]))}))
    if derived is not None:
        tables.append(pd.concat({"derived": shown(derived)}))
    lines = post._description() + ([("Limits", f"{100 * level:g}% highest density")] if arguments.hdi else [])
    heterogeneity, its_key = _i_squared(model, post, arguments, at)
    text = "\n\n".join([headed_lines([*lines, *at_lines(at), *heterogeneity]), text_table(pd.concat(tables))])
    data: dict[str, Any] = {
        **_model_keys(model, at),
        "method": "posterior",
        "prior": post.prior,
        "sampler": post.sampler,
    }
    data |= {
        "seed": post.seed,
        "level": level,
        "hdi": arguments.hdi,
        "summary": summary,
        "fixed_effects": fixed,
    }
    data |= {
        "derived": [] if derived is None else derived,
        "reml_loglik": None if reml is None else reml.loglik,
    }
    return Output(text, data | its_key, distinct([*post.warnings, *cautions]), summary)


def _classical_fit(model: Model, arguments: Namespace, at: At) -> Output:
    result = model.fit(arguments.method, **inputs.given(arguments, "negative"), **inputs.options(arguments))
    summary, cautions = result.summary(arguments.level, at=at), []
    if arguments.effects:
        write_csv(result.random_effects(), arguments.effects)
    view = summary[[*_POINTS, "se", "interval"]].rename(columns=interval_headings(arguments.level))
    view["interval"] += summary["clipped"].map({True: "*", False: " "})
    heterogeneity, its_key = _i_squared(model, result, arguments, at)
    lines = [*model._description(), *result._parts()[0][1:], *at_lines(at), *heterogeneity]
    blocks = [headed_lines(lines), text_table(view)]
    if summary["clipped"].any():
        blocks.append("* A limit was clipped to the range of the quantity; --json gives the raw one.")
    try:
        fixed = result.fixed_effects()
    except MethodError as error:
        fixed = pd.DataFrame()
        cautions.append(EstimateWarning(f"No fixed effects. {error}"))
    if len(fixed):
        blocks.append(text_table(pd.concat({"fixed effect": coefficient_table(fixed, ["estimate"])})))
    data: dict[str, Any] = {
        **_model_keys(model, at),
        "method": result.method,
        "level": arguments.level,
    }
    data |= {"summary": summary, "fixed_effects": fixed, "loglik": result.loglik, "details": result.details}
    return Output("\n\n".join(blocks), data | its_key, (*result.warnings, *cautions), summary)


def anova(arguments: Namespace) -> Output:
    """bvc anova."""
    _check(arguments)
    model = inputs.declare(arguments)
    with muted() as cautions:
        table = model.anova(arguments.method, **inputs.options(arguments))
    tests = table[["df", "ss", "ms", "F", "df_denominator", "p"]].rename(columns={"df_denominator": "df2"})
    expected = table[[f"ems[{name}]" for name in model.components]].set_axis(model.components, axis=1)
    against = [
        paragraph(
            f"{source}: {row.denominator}"
            + ("" if pd.isna(row.F) else f" ({'exact' if row.exact else 'approximate'})"),
            "  ",
        )
        for source, row in table.iloc[:-1].iterrows()
    ]
    blocks = [headed_lines([*model._description(), ("Method", arguments.method)]), text_table(tests)]
    if against:
        blocks.append("\n".join(["Each mean square is tested against:", *against]))
    title = "Coefficients of the expected mean squares"
    title += "; a fixed row also has its own effects:" if table["fixed"].any() else ":"
    blocks.append(f"{title}\n{text_table(expected)}")
    rows = table.drop(columns=[f"ems[{name}]" for name in model.components]).assign(
        ems=expected.to_dict("records")
    )
    data: dict[str, Any] = {"model": model._outline(), "method": arguments.method, "anova": rows}
    return Output("\n\n".join(blocks), data, (*model.warnings, *cautions), table)


def test(arguments: Namespace) -> Output:
    """bvc test."""
    is_nested = arguments.against is not None or arguments.pool_residuals
    if is_nested == (arguments.component is not None):
        raise BvcError(
            "Say what to test: either a simpler model, with --against FORMULA or --pool-residuals, or one "
            "variance or correlation, with --component NAME."
        )
    if arguments.pool_residuals and arguments.residual_by is None:
        raise BvcError("--pool-residuals tests whether residual variances differ, so it needs --residual-by.")
    based_on = inputs.given(arguments, "based_on")
    if is_nested:
        model, simpler = inputs.declare_nested(arguments)
        result, against = model.test_against(simpler, **based_on), {"against": simpler._outline()}
        lines = [("Against", simpler.formula + ", with one residual variance" * arguments.pool_residuals)]
    else:
        model, against, lines = inputs.declare(arguments), {}, []
        result = model.test(arguments.component, "likelihood_ratio" if based_on else None, **based_on)
    keys = ("hypothesis", "method", "statistic", "df", "p", "exact", "conservative")
    data = {"model": model._outline(), **against, **{key: getattr(result, key) for key in keys}}
    text = headed_lines([*model._description(), *lines, *result._parts()[0]])
    return Output(text, data, distinct([*model.warnings, *result.warnings]))


def compare(arguments: Namespace) -> Output:
    """bvc compare."""
    from bvc._studies import comparison

    model, at = _declare_for_study(arguments)
    settings = inputs.sampling(arguments)
    result = comparison.compare(
        model, arguments.methods, prior=arguments.prior, level=arguments.level, at=at, **settings
    )
    _save_plot(result.plot, arguments)
    data: dict[str, Any] = {
        **_model_keys(model, at),
        "level": result.level,
        "table": result.table,
        "skipped": result.skipped,
    }
    data |= {key: getattr(result.posterior, key, None) for key in ("prior", "seed")}
    return Output(_without_warnings(result), data, result.warnings, result.table)


def sensitivity(arguments: Namespace) -> Output:
    """bvc sensitivity."""
    from bvc._studies import prior_sensitivity

    (model, at), priors = _declare_for_study(arguments), arguments.prior
    priors = priors[0] if priors and len(priors) == 1 else priors
    result = prior_sensitivity.sensitivity(
        model, priors, level=arguments.level, at=at, **inputs.sampling(arguments)
    )
    _save_plot(result.plot, arguments)
    data: dict[str, Any] = {
        **_model_keys(model, at),
        "level": result.level,
        "baseline": result.baseline,
    }
    data |= {
        "seed": result.posteriors[result.baseline].seed,
        "table": result.table,
        "verdicts": result.verdicts,
    }
    data |= {
        "priors": {name: post.prior for name, post in result.posteriors.items()},
        "skipped": result.skipped,
    }
    return Output(_without_warnings(result), data, result.warnings, result.table)


def icc(arguments: Namespace) -> Output:
    """bvc icc."""
    from bvc._studies import intraclass

    _check(arguments)
    data, read, _ = inputs.source(arguments)
    raters = arguments.raters
    if raters and arguments.ratings is None and "," in raters:
        raters = [name.strip() for name in raters.split(",")]
    named = inputs.given(arguments, "k", "level", "prior") | inputs.sampling(arguments)
    result = intraclass.icc(
        data,
        arguments.targets,
        raters,
        arguments.ratings,
        posterior=not arguments.no_posterior,
        read=read,
        **named,
    )
    post = result.posteriors.get("one-way")
    keys = {"k": result.k, "level": result.level, "table": result.table}
    keys |= {key: getattr(post, key, None) for key in ("prior", "seed")}
    return Output(_without_warnings(result), keys, result.warnings, result.table)


def report(arguments: Namespace) -> Output:
    """bvc report."""
    from bvc._report import write_report

    model, at = _declare_for_study(arguments)
    settings = inputs.sampling(arguments)
    seed = settings.pop("seed", None)
    post, cautions = write_report(
        model, arguments.output, arguments.prior, arguments.level, seed, arguments.title, at, settings
    )
    data: dict[str, Any] = {
        **_model_keys(model, at),
        "path": arguments.output,
        "prior": post.prior,
        "seed": post.seed,
    }
    return Output(f"Wrote {arguments.output}", data, cautions)


def datasets(_: Namespace) -> Output:
    """bvc datasets."""
    found = [bundled.info(name) for name in bundled.names()]
    entries = [
        "\n".join([each.name, *(paragraph(t, "  ") for t in (each.description, each.formula, each.source))])
        for each in found
    ]
    return Output("\n".join(entries), {"datasets": [vars(each) for each in found]})
