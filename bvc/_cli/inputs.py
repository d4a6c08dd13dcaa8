"""From the command line's text to a model and to keyword arguments."""

from __future__ import annotations

import json
import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bvc import datasets
from bvc._cli.arguments import READING
from bvc._formulas import related_in, shared_table
from bvc._model import Model
from bvc._support.errors import BvcError, DataError, muted, unknown
from bvc.priors import FromStudy

_RESIDUAL = ("residual_by", "weights", "known_variance")
_NAMES_A_STUDY = re.compile(r"(^|[;=])\s*from[-_ ]?study\s*(:|$)", re.IGNORECASE)
_FROM_STUDY = re.compile(
    r"\s*from[-_ ]?study\s*:\s*(?P<file>[^;]+?)"
    r"(?:,\s*(?:weight\s*=\s*)?(?P<weight>[-+]?(?:\d+\.?\d*|\.\d+)))?\s*",
    re.IGNORECASE,
)
_NAMED_QUESTION = re.compile(r"([^=`]*[^=`<>!\s])\s*=(?!=)(.*)", re.DOTALL)


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of these flags that the user set."""
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None and value is not False}


def sampling(arguments: Namespace) -> dict[str, Any]:
    """The flags that go to `Model.sample`, other than the prior on the variances."""
    return given(arguments, "fixed_prior", "draws", "warmup", "chains", "seed")


def source(arguments: Namespace) -> tuple[Any, dict[str, Any], datasets.Dataset | None]:
    """The data, the options for reading it, and its description if it is bundled. A file comes first."""
    name, read = arguments.data, given(arguments, *READING)
    if arguments.no_header:
        if "header" in read:
            raise BvcError("--header and --no-header contradict each other. Keep one.")
        read["header"] = False
    if arguments.missing_in:
        if "missing" in read:
            raise BvcError("Give either --missing for all columns, or --missing-in for each that needs it.")
        read["missing"] = _by_column(arguments.missing_in)
    if name == "-" or _exists(name):
        return name, read, None
    if name in datasets.names():
        return datasets.load(name), read, datasets.info(name)
    if "~" in name[1:] and not Path(name).suffix.lstrip(".").isalpha():
        raise BvcError("The data come first and the formula second: bvc fit DATA FORMULA.")
    if name.isidentifier():
        raise DataError(f"There is no file {name!r}. {unknown('data set', name, datasets.names())}")
    return name, read, None


def _by_column(items: list[str]) -> dict[str, list[str]]:
    spellings: dict[str, list[str]] = {}
    for item in items:
        ((column, spelling),) = pairs([item], "--missing-in").items()
        spellings.setdefault(column, []).append(spelling)
    return spellings


def _exists(name: str) -> bool:
    try:
        return Path(name).expanduser().exists() and not (Path(name).is_dir() and name in datasets.names())
    except (OSError, ValueError, RuntimeError):
        return False


def declare(arguments: Namespace) -> Model:
    """The model that DATA, FORMULA and the flags describe."""
    data, read, bundled = source(arguments)
    formula, cells = formula_of(arguments, bundled), _cell_columns(arguments, bundled)
    return _model(formula, data, read, cells, _settings(arguments))


def other_files(arguments: Namespace) -> list[str]:
    """The files of --related and --markers, and those of earlier studies."""
    flags = given(arguments, "related", "markers")
    related = [path for flag, items in flags.items() for path in pairs(items, f"--{flag}").values()]
    priors = given(arguments, "prior", "baseline").values()
    texts = [text for each in priors for text in (each if isinstance(each, list) else [each])]
    return related + [match["file"] for match in map(_FROM_STUDY.fullmatch, texts) if match]


def prior(
    text: str | None, arguments: Namespace, model_of: Callable[[Namespace], Model] | None = declare
) -> Any:
    """A prior as it is spelled; but an earlier study is read here, as DATA is, and declared by `model_of`."""
    if text is None or not _NAMES_A_STUDY.search(text):
        return text
    if model_of is None:
        raise BvcError(f"bvc {arguments.command} takes no earlier study. Declare the model with bvc fit.")
    match = _FROM_STUDY.fullmatch(text)
    if not match or match["file"] == "-":
        raise BvcError("An earlier study is the whole prior, and needs a file: from-study:FILE[,WEIGHT].")
    if isinstance(_value(getattr(arguments, "within_ss", None) or ""), int | float):
        raise BvcError("With an earlier study, --within-ss must name a column, since each has its own sum.")
    earlier = Namespace(**{**vars(arguments), "data": match["file"], "skip_rows": None})
    if hasattr(arguments, "formula") and arguments.formula is None:
        earlier.formula = formula_of(arguments, source(arguments)[2])
    try:
        with muted():
            model = model_of(earlier)
    except BvcError as error:
        raise type(error)(f"In the earlier study: {error}") from None
    return FromStudy(model, float(match["weight"] or 1))


def questions(arguments: Namespace) -> dict[str, str] | None:
    """The --ask flags by name. The sign = of <= or >= starts no name."""
    asked: dict[str, str] = {}
    for item in arguments.ask or []:
        named = _NAMED_QUESTION.fullmatch(item)
        name, text = (part.strip() for part in (named.groups() if named else (item, item)))
        if name in asked:
            raise BvcError(f"--ask has two questions called {name!r}. Give each its own name.")
        asked[name] = text
    return asked or None


def _settings(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `Model` that the flags give, but for those that read DATA."""
    settings = given(arguments, "restricted", "family", "link", *_RESIDUAL)
    sources: dict[str, Any] = pairs(arguments.related, "--related")
    markers = pairs(arguments.markers, "--markers")
    read = {
        key: _value(text) if key in ("header", "skip_rows") else text
        for key, text in pairs(arguments.related_read, "--related-read").items()
    }
    if not (sources or markers):
        if read:
            raise BvcError("--related-read is for the files of --related and --markers, and there are none.")
        return settings
    if both := sources.keys() & markers.keys():
        raise BvcError(
            f"--related and --markers both name {min(both)}. Keep one, or group by a copy of the column."
        )
    from bvc._relations.given import read_relations
    from bvc._relations.markers import genomic_matrix

    with muted():  # the model repeats the cautions
        matrices = {path: genomic_matrix(path, read=read) for path in set(markers.values())}
    sources |= {name: matrices[path] for name, path in markers.items()}
    return settings | {"related": read_relations(sources, read)}


def declare_nested(arguments: Namespace) -> tuple[Model, Model]:
    """That model, and the simpler one of --against and --pool-residuals on the same rows."""
    data, read, bundled = source(arguments)
    formula, cells = formula_of(arguments, bundled), _cell_columns(arguments, bundled)
    against = formula if arguments.against is None else arguments.against
    settings = _settings(arguments)
    residual = (arguments.residual_by, arguments.weights, arguments.known_variance)
    table = shared_table([formula, against], data, read, residual, cells or (), arguments.family)
    model = _model(formula, table, {}, cells, settings)
    if (
        model._facts.rows is not None
    ):  # a gap in a column that only the fuller model uses drops the row from both
        table = table.loc[model._facts.rows.index]
    if arguments.pool_residuals:
        del settings["residual_by"]
    settings["related"] = related_in(against, settings.get("related", {}))
    return model, _model(against, table, {}, cells, settings)


def formula_of(arguments: Namespace, bundled: datasets.Dataset | None) -> str:
    """FORMULA, or a bundled data set's own."""
    formula = bundled.formula if bundled and arguments.formula is None else arguments.formula
    if formula is None:
        raise BvcError('Give a formula after the data, as in "y ~ 1 + (1|group)".')
    return str(formula)


def _cell_columns(arguments: Namespace, bundled: datasets.Dataset | None) -> tuple[str, Any] | None:
    """The count and the within-cell sum of squares, if the data are cell means."""
    count = arguments.count or (bundled.count if bundled else None)
    if count is None and arguments.within_ss is None:
        return None
    within = (
        (bundled.within_ss if bundled else None)
        if arguments.within_ss is None
        else _value(arguments.within_ss)
    )
    for flag in given(arguments, "family", "link"):
        raise BvcError(
            f"--{flag} does not go with a table of cell means (--count and --within-ss). For numbers of "
            "successes, write cbind(successes, failures) in the formula."
        )
    for flag in given(arguments, *_RESIDUAL):
        raise BvcError(
            f"--{flag.replace('_', '-')} does not go with a table of cell means (--count and --within-ss). "
            "Give the single rows; or, for means without their sum of squares, give only --weights."
        )
    if count is None or within is None:
        raise BvcError("A table of cell means needs both --count and --within-ss.")
    return count, within


def _model(
    formula: str, data: Any, read: dict[str, Any], cells: tuple[str, Any] | None, settings: dict[str, Any]
) -> Model:
    if cells is None:
        return Model(formula, data, read=read, **settings)
    return Model.from_cells(formula, data, *cells, read=read, **settings)


def at(arguments: Namespace, model: Model) -> dict[str, str] | None:
    """The --at flags, checked against the model before any long run."""
    values = pairs(arguments.at, "--at") or None
    model._facts.checked_quantities(values, getattr(arguments, "scale", None) or "latent")
    return values


def pairs(items: list[str] | None, flag: str) -> dict[str, str]:
    """KEY=VALUE items."""
    values = {}
    for item in items or []:
        key, equals, value = item.partition("=")
        if not equals or not key.strip() or key.strip() in values:
            raise BvcError(f"{flag} takes NAME=VALUE, each name once, not {item!r}.")
        values[key.strip()] = value.strip()
    return values


def options(arguments: Namespace) -> dict[str, Any]:
    """The --option flags. A value is JSON if it reads as JSON, and text otherwise."""
    chosen = {key: _value(text) for key, text in pairs(arguments.option, "--option").items()}
    for key in ("method", "negative", "draws", "warmup", "chains", "seed", "executor", "self"):
        if key in chosen:
            raise BvcError(f"{key} is not an option of a method. See --help for the flags.")
    return chosen


def _value(text: str) -> Any:
    for read in (json.loads, float, lambda word: {"true": True, "false": False}[word.lower()]):
        try:
            return read(text)
        except (ValueError, KeyError, RecursionError):
            continue
    return text
