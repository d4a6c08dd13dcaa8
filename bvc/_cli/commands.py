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
    on_scale,
    paragraph,
    plain_text,
    scale_lines,
    text_table,
)
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    DataError,
    DataWarning,
    EstimateWarning,
    MethodError,
    check_choice,
    check_level,
    distinct,
    muted,
)
from bvc._support.export import safe_csv, with_scale_column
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
    write_file(path, safe_csv(with_scale_column([table])).encode("utf-8-sig", errors="replace"))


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


def _scales(model: Model, arguments: Namespace) -> list[str]:
    """Those on which `fit` gives its tables."""
    if not model._quantities.link:
        return ["latent"]
    return [arguments.scale] if arguments.scale else ["latent", "response"]


def _scale_keys(tables: list[pd.DataFrame]) -> dict[str, Any]:
    """The name of the first table's scale, if it has one, and any second table."""
    named = {"scale": tables[0].attrs["scale"]} if "scale" in tables[0].attrs else {}
    return named | ({"response_summary": tables[1]} if len(tables) > 1 else {})


def _i_squared(
    model: Model, result: Any, arguments: Namespace, at: At
) -> tuple[list[tuple[str, str]], dict[str, Any]]:
    """Its line of text and its JSON key, if the model has known variances."""
    if not model._quantities.has_known_variances:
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
    if arguments.quadrature is not None:
        model._check_quadrature(arguments.quadrature)
    return (_classical_fit if classical else _posterior_fit)(model, arguments, inputs.at(arguments, model))


def _posterior_fit(model: Model, arguments: Namespace, at: At) -> Output:
    functions, level = inputs.pairs(arguments.derive, "--derive"), arguments.level
    options = inputs.options(arguments)
    if {"prior", "fixed_prior"} & set(options):
        raise BvcError("Give the prior with --prior, and that on the coefficients with --fixed-prior.")
    post = model.sample(arguments.prior, method=arguments.method, **inputs.sampling(arguments), **options)
    scales, link = _scales(model, arguments), model._quantities.link
    summaries = [post.summary(level, arguments.hdi, at=at, scale=scale) for scale in scales]
    fixed = post.fixed_effects(level, arguments.hdi)
    derived = post.derive(functions, level, arguments.hdi, at=at) if functions else None
    beside: Fit | None = None
    method = "ml" if link else "reml"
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
    fixed[method] = float("nan") if beside is None else beside.fixed_effects()["estimate"]

    def shown(table: pd.DataFrame) -> pd.DataFrame:
        headings = {"estimate": "median"} | ({} if arguments.hdi else interval_headings(level))
        view = table[_POINTS].rename(columns=headings)
        view["ESS"] = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0).astype(int)
        view["R-hat"] = table["r_hat"].map(lambda value: "-" if pd.isna(value) else f"{value:.3f}")
        return (
            view.assign(**{method.upper(): table[method]}) if beside is not None and method in table else view
        )

    tables = [shown(summaries[0])] if scales[0] == "latent" else []
    if len(fixed):
        tables.append(pd.concat({"fixed effect": shown(coefficient_table(fixed, [*_POINTS, method]))}))
    if derived is not None:
        tables.append(pd.concat({"derived": shown(derived)}))
    lines = post._description() + ([("Limits", f"{100 * level:g}% highest density")] if arguments.hdi else [])
    heterogeneity, its_key = _i_squared(model, post, arguments, at)
    blocks = [headed_lines([*lines, *at_lines(at), *scale_lines(link, scales), *heterogeneity])]
    blocks += [text_table(on_scale(pd.concat(tables), link and "latent"))] if tables else []
    blocks += [text_table(shown(summaries[-1]))] if scales[-1] == "response" else []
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
        "summary": summaries[0],
        **_scale_keys(summaries),
        "fixed_effects": fixed,
    }
    data |= {
        "derived": [] if derived is None else derived,
        f"{method}_loglik": None if beside is None else beside.loglik,
    }
    said = distinct([*post.warnings, *cautions])
    return Output("\n\n".join(blocks), data | its_key, said, with_scale_column(summaries))


def _beside_a_posterior(
    of_fit: tuple[BvcWarning, ...], said: tuple[BvcWarning, ...]
) -> tuple[BvcWarning, ...]:
    """A fit's cautions. Both schools check the dispersion, and one warning of it is enough."""
    headings = {str(caution).partition(":")[0] for caution in said if isinstance(caution, DataWarning)}
    return tuple(caution for caution in of_fit if str(caution).partition(":")[0] not in headings)


def _classical_fit(model: Model, arguments: Namespace, at: At) -> Output:
    options = inputs.options(arguments) | inputs.given(arguments, "negative", "quadrature")
    result, scales, link = (
        model.fit(arguments.method, **options),
        _scales(model, arguments),
        model._quantities.link,
    )
    summaries, cautions = [result.summary(arguments.level, at=at, scale=scale) for scale in scales], []
    if arguments.effects:
        write_csv(result.random_effects(), arguments.effects)
    heterogeneity, its_key = _i_squared(model, result, arguments, at)
    lines = [*model._description(), *result._method_lines(), *at_lines(at), *scale_lines(link, scales)]
    blocks = [headed_lines([*lines, *heterogeneity])]
    for summary in summaries:
        view = summary[[*_POINTS, "se", "interval"]].rename(columns=interval_headings(arguments.level))
        view["interval"] += summary["clipped"].map({True: "*", False: " "})
        blocks.append(text_table(view))
    if any(summary["clipped"].any() for summary in summaries):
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
    data |= {"summary": summaries[0], **_scale_keys(summaries)}
    data |= {"fixed_effects": fixed, "loglik": result.loglik, "details": result.details}
    return Output(
        "\n\n".join(blocks), data | its_key, (*result.warnings, *cautions), with_scale_column(summaries)
    )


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
        if arguments.quadrature is not None:
            raise BvcError(
                "--quadrature goes with --component. Two models are compared by Laplace's approximation."
            )
        model, simpler = inputs.declare_nested(arguments)
        result, against = model.test_against(simpler, **based_on), {"against": simpler._outline()}
        lines = [("Against", simpler.formula + ", with one residual variance" * arguments.pool_residuals)]
    else:
        model, against, lines = inputs.declare(arguments), {}, []
        options = inputs.given(arguments, "based_on", "quadrature")
        result = model.test(arguments.component, "likelihood_ratio" if options else None, **options)
    keys = ("hypothesis", "method", "statistic", "df", "p", "exact", "conservative")
    data = {"model": model._outline(), **against, **{key: getattr(result, key) for key in keys}}
    text = headed_lines([*model._description(), *lines, *result._parts()[0]])
    return Output(text, data, distinct([*model.warnings, *result.warnings]))


def compare(arguments: Namespace) -> Output:
    """bvc compare."""
    from bvc._studies import comparison

    model, at = _declare_for_study(arguments)
    settings = inputs.sampling(arguments) | inputs.given(arguments, "scale")
    result = comparison.compare(
        model, arguments.methods, prior=arguments.prior, level=arguments.level, at=at, **settings
    )
    _save_plot(result.plot, arguments)
    data: dict[str, Any] = {
        **_model_keys(model, at),
        "level": result.level,
        "table": result.table,
        **_scale_keys([result.table]),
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
        model,
        priors,
        level=arguments.level,
        at=at,
        **inputs.sampling(arguments),
        **inputs.given(arguments, "scale"),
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
        **_scale_keys([result.table]),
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
