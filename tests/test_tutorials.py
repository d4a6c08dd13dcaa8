"""The tutorials' printed output, pictures and closing sentences are what their code gives."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

REMAKE = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "tutorials" / "remake.py"))
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
FEWEST_SEEDS, MOST_SEEDS = 5, 12


def tokens(text):
    return re.findall(rf"{NUMBER}|[^\s\d]+?(?={NUMBER}|\s|$)", text)


def last_digit(number):
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def agrees(shown, found):
    """A word must occur under some seed. A number has 4.5 Monte Carlo SDs, so none if no draw enters it."""
    if shown in found:
        return True
    if not all(re.fullmatch(NUMBER, each) for each in (shown, *found)):
        return False
    values = np.array(found, dtype=float)
    spread = 4.5 * values.std(ddof=1) if len(values) >= FEWEST_SEEDS else 0.0
    rounding = 1.01 * last_digit(shown) if "." in shown else 0.0
    return abs(float(shown) - values.mean()) <= spread + rounding


def mismatches(shown, runs):
    """Each shown token that the runs of its block do not support."""
    wrong = []
    for block, outputs in zip(shown, zip(*runs, strict=True), strict=True):
        alike = [own for own in map(tokens, outputs) if len(own) == len(tokens(block))]
        if not alike:
            wrong.append((block, outputs[0]))
        columns = zip(tokens(block), *alike, strict=True) if alike else []
        wrong += [(token, found) for token, *found in columns if not agrees(token, found)]
    return wrong


def shown_in(page):
    return [output for *_, output in REMAKE["BLOCK"].findall(page.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("page", REMAKE["PAGES"], ids=lambda page: page.stem)
def test_the_printed_output_is_what_the_code_gives(page, tmp_path):
    """Other libraries may give other draws for the page's seed. More seeds then show their error."""
    runs = []
    for seed in range(1, MOST_SEEDS + 1):
        runs.append(REMAKE["outputs_of"](page, tmp_path, seed))
        if not mismatches(shown_in(page), runs):
            break
    assert mismatches(shown_in(page), runs) == []
    for picture in REMAKE["PICTURE"].findall(page.read_text(encoding="utf-8")):
        assert (tmp_path / picture).stat().st_size > 5000


def test_a_stale_figure_or_word_is_noticed():
    runs = [[f"REML 0.697 posterior {0.69 + 0.002 * seed:.3f} robust"] for seed in range(MOST_SEEDS)]
    assert not mismatches(["REML 0.697 posterior 0.720 robust"], runs)
    for stale in (
        "REML 0.699 posterior 0.700 robust",
        "REML 0.697 posterior 0.800 robust",
        "REML 0.697 posterior 0.700 sensitive",
        "REML 0.697",
    ):
        assert mismatches([stale], runs)


@pytest.mark.parametrize("page", REMAKE["PAGES"][len(REMAKE["GUIDES"]) :], ids=lambda page: page.stem)
def test_the_closing_sentence_quotes_the_output(page):
    sentence = " ".join(re.findall(r"^> (.*)", page.read_text(encoding="utf-8"), re.MULTILINE))
    printed = np.array(re.findall(NUMBER, "".join(shown_in(page))), dtype=float)
    quoted = re.findall(r"(\d+\.\d+|\d+(?=%))(%?)", sentence.replace("95%", ""))
    assert quoted
    for figure, is_percent in quoted:
        candidates = np.append(printed, 100 * printed) if is_percent else printed
        assert np.abs(candidates - float(figure)).min() <= 0.501 * last_digit(figure), figure
