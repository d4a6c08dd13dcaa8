"""The entry point: parse, run, print, and turn errors into one message and an exit code."""

from __future__ import annotations

import contextlib
import gc
import io
import json
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import TYPE_CHECKING, TextIO

from bvc._cli.arguments import build_parser
from bvc._cli.ctrl_c import repeating_ctrl_c
from bvc._cli.study_arguments import STUDIES
from bvc._support.errors import BvcError, muted, printable
from bvc._support.interrupts import finish_regardless
from bvc._version import __version__

if TYPE_CHECKING:
    from bvc._cli.output import Output


def program() -> int:
    """The console script. A short run spends a fifth of its time on collecting what imports allocate."""
    gc.set_threshold(500_000)
    try:
        return main()
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # only the libraries' clean-up is left to interrupt
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The exit code is 0; 2 for bad input or a failed write; or 130 after Ctrl-C."""
    arguments = None
    try:
        with repeating_ctrl_c():
            arguments = build_parser(sys.argv[1:] if argv is None else argv).parse_args(argv)
            _run(arguments)
    except KeyboardInterrupt:
        return _end("interrupted", 130)
    except BvcError as error:
        return _end(f"error: {error}", 2)
    except MemoryError:
        return _end(f"error: There is not enough memory. {_memory_advice(arguments)}", 2)
    except BrokenPipeError:
        _silence(sys.stdout)
        return 141
    except OSError as error:  # such as a full disk under a library's own temporary files
        return _end(f"error: {error.strerror or error}{f' ({error.filename})' if error.filename else ''}.", 2)
    return 0


def _run(arguments: Namespace) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    from bvc._cli import commands, fitting, studies
    from bvc._cli.output import write_csv
    from bvc._support.files import written_together

    with muted(), written_together():
        home = {"fit": fitting, **dict.fromkeys(STUDIES, studies)}.get(arguments.command, commands)
        output = getattr(home, arguments.command)(arguments)
        if getattr(arguments, "csv", None):
            chosen = getattr(arguments, "csv_table", None)
            write_csv(output.data[chosen] if chosen else output.table, arguments.csv)
        finish_regardless()
        try:
            _show(arguments.command, output, arguments.json)
            reader_left = False
        except BrokenPipeError:  # as after `| head`, which is no reason to lose the files
            reader_left = True
        except OSError as error:
            _silence(sys.stdout)
            raise BvcError(f"Cannot write the result: {error.strerror}.") from None
    if reader_left:
        raise BrokenPipeError


def _memory_advice(arguments: Namespace | None) -> str:
    draws = getattr(arguments, "draws", None)
    smaller = (
        "Use fewer levels or fixed coefficients, a machine with more memory, or henderson1, which needs "
        "least."
    )
    return f"Ask for fewer draws than {draws:,}. {smaller}" if draws else smaller


def _end(message: str, code: int) -> int:
    try:
        print(f"bvc: {printable(message)}", file=sys.stderr, flush=True)
    except OSError:
        _silence(sys.stderr)
    return code


def _silence(stream: TextIO) -> None:
    """Or Python complains again when it flushes the stream on exit."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _show(command: str, output: Output, as_json: bool) -> None:
    from bvc._support.display import paragraph
    from bvc._support.export import plain

    cautions = "\n".join(paragraph(caution, "Warning: ") for caution in output.warnings)
    if as_json:
        said = [{"kind": type(caution).__name__, "message": str(caution)} for caution in output.warnings]
        document = {"bvc_version": __version__, "command": command, **output.data, "warnings": said}
        print(json.dumps(plain(document), indent=2, allow_nan=False))
    else:
        # A redirected result keeps its warnings, and the terminal shows them too.
        print(output.text + (f"\n\n{cautions}" if cautions and not _streams_are_one() else ""))
    if sys.stdout is not None:
        sys.stdout.flush()
    if cautions:
        print(f"\n{cautions}", file=sys.stderr)


def _streams_are_one() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError, AttributeError):
        return False
