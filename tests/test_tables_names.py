"""Matching column names, and cautions about labels."""

import numpy as np
import pandas as pd
import pytest

import bvc
from bvc._tables import match_column


@pytest.mark.parametrize(
    ("name", "columns", "expected"),
    [
        ("ph", ["PH", "ph"], "ph"),
        ("ph", pd.Index(["dam", " pH "]), " pH "),
        ("1", pd.RangeIndex(3), 1),
        ("é", iter(["E\u0301"]), "E\u0301"),
    ],
)
def test_match_column(name, columns, expected):
    assert match_column(name, columns) == expected


@pytest.mark.parametrize(
    ("columns", "message"),
    [(["Dam", "DAM"], "ambiguous"), (["dam", "dam"], "duplicated"), (["dams", "y"], "Did you mean 'dams'")],
)
def test_match_column_refuses(columns, message):
    with pytest.raises(bvc.DataError, match=message):
        match_column("dam", columns)


@pytest.mark.parametrize(
    ("pair", "difference"),
    [
        (["Lab A", "lab a"], "letter case"),
        (["Lab 1", "Lab1 "], "spacing"),
        (["2024-01-02", "2 Jan 2024"], "date"),
        (["2024-01-02", "1/2/2024"], "date"),
        (["02.01.2024", "2.1.24"], "date"),
        (["2024-01-02 00:00:00", "January 2nd, 2024"], "date"),
        (["1", "1.0"], "'.0'"),
    ],
)
def test_labels_that_may_be_one_level(pair, difference):
    data = pd.DataFrame({"day": [*pair, pair[0], "other", None]})
    with pytest.raises(bvc.DataError, match=difference) as refusal:
        bvc.read_table(data, labels="day")
    assert all(repr(label.strip()) in str(refusal.value) for label in pair)
    merged, kept = (bvc.read_table(data, labels="day", spellings=each)["day"] for each in ("merge", "keep"))
    assert merged.dropna().tolist() == [pair[0]] * 3 + ["other"]
    assert kept.nunique() == 3


@pytest.mark.parametrize(
    "labels",
    [
        ["01", "1", "1.1", "1.10"],
        ["01/02/2024", "02/01/2024", "3/1/2024"],
        ["a", "b"],
        ["AA", "Aa", "aa"],
        [1, 2.5],
        np.arange(3),
        [],
    ],
)
def test_distinct_labels_draw_no_caution(labels):
    found = bvc.read_table(pd.DataFrame({"g": labels}), labels="g")
    assert (found["g"].tolist(), found.attrs) == (list(labels), {})
