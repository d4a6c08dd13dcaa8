"""Published data with slopes, unequal residuals or several traits, and what other programs give for them."""

import json
from pathlib import Path

import pandas as pd

import bvc

FOLDER = Path(__file__).parent / "reference" / "structures"
# By name: data, formula, arguments, peer, reml, ml and posterior. reference/README.md describes them.
CASES = json.loads((FOLDER / "cases.json").read_text())


def case_data(name):
    table = CASES[name]["data"]
    return bvc.datasets.load(table) if table in bvc.datasets.names() else pd.read_csv(FOLDER / f"{table}.csv")


def case_model(name):
    return bvc.Model(CASES[name]["formula"], case_data(name), **CASES[name]["arguments"])
