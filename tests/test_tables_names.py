"""Matching column names, and cautions about labels."""

import numpy as np
import pandas as pd
import pytest

import bvc
from bvc._tables import label_cautions, match_column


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
    (message,) = label_cautions("day", [*pair, "other", None])
    assert difference in message and all(repr(label) in message for label in pair)
    assert label_cautions("day", ["other", *reversed(pair)]) == [message]


@pytest.mark.parametrize(
    "labels",
    [
        ["01", "1", "1.1", "1.10"],
        ["01/02/2024", "02/01/2024", "3/1/2024"],
        ["a", "b"],
        [1, 2.5],
        np.arange(3),
        [],
    ],
)
def test_distinct_labels_draw_no_caution(labels):
    assert label_cautions("g", labels) == []
