"""Run the tutorials and guides, and renew their output and pictures: python docs/tutorials/remake.py

A `text` block holds what the `python` or `console` block before it prints, warnings included.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import bvc
from bvc._cli.main import main

HERE = Path(__file__).parent
GUIDES = [
    HERE.parents[1] / "README.md",
    HERE.parent / "writing-a-formula.md",
    HERE.parent / "reading-results.md",
]
PAGES = [*GUIDES, *sorted(set(HERE.glob("*.md")) - {HERE / "README.md"})]
BLOCK = re.compile(r"```(python|console)\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
PICTURE = re.compile(r"!\[[^\]]*\]\((\w+\.png)\)")
LOOKS = {"savefig.dpi": 90, "savefig.bbox": "tight", "backend": "agg"}


def show_warning(message: object, category: type, *_: object) -> None:
    print(textwrap.fill(f"{category.__name__}: {message}", 100, subsequent_indent="  "))


def run_block(language: str, code: str, names: dict[str, object]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", bvc.BvcWarning)
        warnings.showwarning = show_warning
        if language == "python":
            exec(code, names)
        for command in re.findall(r"^\$ bvc (.*)", code, re.MULTILINE):
            with contextlib.redirect_stderr(io.StringIO()) as errors:
                if main(shlex.split(command)):
                    raise RuntimeError(errors.getvalue())
    plt.close("all")
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def outputs_of(page: Path, folder: Path, seed: int = 1) -> list[str]:
    """What each block of code prints when it runs in this folder, beside a copy of the data."""
    shutil.copytree(HERE / "data", folder / "data", dirs_exist_ok=True)
    text, names = re.sub(r"(seed[= ])1\b", rf"\g<1>{seed}", page.read_text(encoding="utf-8")), {}
    wide = pd.option_context("display.width", 100, "display.max_columns", 20)
    with contextlib.chdir(folder), plt.rc_context(LOOKS), wide:
        return [run_block(language, code, names) for language, code, _ in BLOCK.findall(text)]


def remake(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(outputs_of(page, Path(folder)))
        for picture in PICTURE.findall(text):
            shutil.copy(Path(folder) / picture, page.parent)

    def renewed(block: re.Match[str]) -> str:
        output = next(outputs)
        return f"```{block[1]}\n{block[2]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    page.write_text(BLOCK.sub(renewed, text), encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        remake(page)
