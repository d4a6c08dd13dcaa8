"""The errors and warnings that bvc raises."""

from __future__ import annotations

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class BvcError(ValueError):
    """Something about the input is wrong; the message names the cause and the remedy."""


class FormulaError(BvcError):
    """The formula cannot be read, or asks for something that is not supported."""


class DataError(BvcError):
    """The data cannot be read, or cannot support the model."""


class MethodError(BvcError):
    """The method does not apply to this model, or is past its size limit."""


class PriorError(BvcError):
    """The prior is invalid, or gives an improper posterior."""


class BvcWarning(UserWarning):
    """A caution about a result. It also stays in the result's ``warnings``."""


class DataWarning(BvcWarning):
    """Rows or columns were dropped, or the data may not mean what the formula says."""


class EstimateWarning(BvcWarning):
    """An estimate, interval or test should be read with care."""


class BoundaryWarning(EstimateWarning):
    """A variance is estimated as zero or as negative."""


class ConvergenceWarning(BvcWarning):
    """A sampler mixed poorly or diverged, or an optimiser did not converge."""


_held: ContextVar[list[BvcWarning] | None] = ContextVar("held", default=None)


@contextmanager
def muted() -> Iterator[list[BvcWarning]]:
    """Hold back `emit` in this thread, for a caller that reads the cautions from the results or this list."""
    held: list[BvcWarning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def distinct(cautions: Iterable[BvcWarning]) -> tuple[BvcWarning, ...]:
    """The cautions in order, each text once."""
    return tuple({str(caution): caution for caution in cautions}.values())


def emit(cautions: Iterable[BvcWarning]) -> None:
    """Raise each caution as a warning, attributed to the first caller outside bvc."""
    if (held := _held.get()) is not None:
        held.extend(cautions)
        return
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    for caution in cautions:
        warnings.warn(caution, stacklevel=depth)


def printable(text: object) -> str:
    """Text without the control characters with which a label could rewrite a terminal."""
    return "".join(c if c.isprintable() else " " if c.isspace() else repr(c)[1:-1] for c in str(text))


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """Word the message for a name that is not among `known`, with the nearest one."""
    texts = list(dict.fromkeys(map(str, known)))
    options = {text.casefold(): text for text in texts}
    nearest = difflib.get_close_matches(str(name).casefold(), options, n=1, cutoff=0.5)
    hint = f" Did you mean {options[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {listing(texts, 24) or 'none'}."


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Refuse a name that is not among `known`."""
    options = list(known)
    if not isinstance(name, str) or name not in options:
        raise BvcError(unknown(kind, name, options))


def check_level(level: object, name: str = "level") -> None:
    """Refuse a probability that is not strictly between 0 and 1."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise BvcError(f"{name} must lie between 0 and 1, as a fraction (0.95 for 95%), not {level!r}.")


def check_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise BvcError(f"{name} must be a whole number of at least {least}, not {value!r}.")
