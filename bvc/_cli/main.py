"""The entry point: parse, run, print, and turn errors into one message and an exit code."""

from __future__ import annotations

import gc
import io
import json
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from bvc._cli.arguments import build_parser
from bvc._errors import BvcError, muted
from bvc._version import __version__

if TYPE_CHECKING:
    from bvc._cli.commands import Output


def program() -> int:
    """The console script. A short run spends a fifth of its time on collecting what imports allocate."""
    gc.set_threshold(500_000)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The exit code is 0, 2 for bad input, or 130 after Ctrl-C."""
    arguments = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        from bvc._cli import commands

        with muted():
            output = getattr(commands, arguments.command)(arguments)
        if getattr(arguments, "csv", None):
            commands.write_csv(output.table, arguments.csv)
        _show(arguments.command, output, arguments.json)
    except (BvcError, MemoryError) as error:
        from bvc._display import printable

        reason = error if isinstance(error, BvcError) else "There is not enough memory. Ask for fewer draws."
        print(f"bvc: error: {printable(reason)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("bvc: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again on exit
        return 141
    return 0


def _show(command: str, output: Output, as_json: bool) -> None:
    from bvc._display import paragraph
    from bvc._export import plain

    cautions = "\n".join(paragraph(caution, "Warning: ") for caution in output.warnings)
    if as_json:
        said = [{"kind": type(caution).__name__, "message": str(caution)} for caution in output.warnings]
        document = {"bvc_version": __version__, "command": command, **output.data, "warnings": said}
        print(json.dumps(plain(document), indent=2, allow_nan=False))
    else:
        # A redirected result keeps its warnings, and the terminal shows them too.
        print(output.text + (f"\n\n{cautions}" if cautions and not _streams_are_one() else ""))
    sys.stdout.flush()
    if cautions:
        print(f"\n{cautions}", file=sys.stderr)


def _streams_are_one() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False
