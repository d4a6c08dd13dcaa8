"""Workbooks and Parquet files."""

import datetime
import decimal
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bvc
from bvc._tables import limits

GY = {"labels": ["g"], "numbers": ["y"], "columns": ["g", "y"]}
ROWS = [["g", "y"], ["a", 1.234], ["b", 2.5]]
EXPECTED = {"g": ["a", "b"], "y": [1.234, 2.5]}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    stream = io.BytesIO()
    book.save(stream)
    return io.BytesIO(stream.getvalue())


def parquet(frame):
    return io.BytesIO(frame.to_parquet())


def test_table_away_from_the_corner():
    book = workbook(data=[[None, "Study 1"], [], *([None, *row] for row in ROWS)], empty=[])
    book["data"].merge_cells("B1:C2")
    frame = bvc.read_table(saved(book))
    assert frame.to_dict("list") == EXPECTED
    assert not frame.attrs


def test_stored_numbers_ignore_the_decimal_mark():
    book = workbook(data=[*ROWS, ["c", "3,125"]])
    assert bvc.read_table(saved(book), decimal=",", **GY)["y"].tolist() == [1.234, 2.5, 3.125]


def test_sheet_is_never_guessed():
    book = workbook(notes=[["Read me"]], first=ROWS)
    assert bvc.read_table(saved(book), **GY).to_dict("list") == EXPECTED
    with pytest.raises(bvc.DataError, match="several sheets"):
        bvc.read_table(saved(book))
    book = workbook(first=ROWS[:2], second=ROWS)
    with pytest.raises(bvc.DataError, match=r"'first', 'second'.*--sheet"):
        bvc.read_table(saved(book), **GY)
    for sheet in ("SECOND", 2, "2"):
        assert bvc.read_table(saved(book), sheet=sheet).to_dict("list") == EXPECTED
    with pytest.raises(bvc.DataError, match="Did you mean 'second'"):
        bvc.read_table(saved(book), sheet="secnd")


def test_labels_read_as_the_sheet_shows_them():
    labels = [1, 1, 1.1, 1.1, 1.25, datetime.datetime(2024, 1, 2)]
    book = workbook(data=[["g", "y"], *([label, 1] for label in labels)])
    for cell, number_format in {"A2": "00", "A4": "0.00", "A6": "0.0"}.items():
        book["data"][cell].number_format = number_format
    assert bvc.read_table(saved(book), **GY)["g"].tolist() == ["01", "1", "1.10", "1.1", "1.25", "2024-01-02"]


def test_merged_labels_fill_down_and_merged_measurements_do_not():
    book = workbook(data=ROWS)
    book["data"].merge_cells("A2:A3")
    assert bvc.read_table(saved(book), **GY)["g"].tolist() == ["a", "a"]
    book = workbook(data=ROWS)
    book["data"].merge_cells("B2:B3")
    with pytest.raises(bvc.DataError, match=r"row 3.*merged"):
        bvc.read_table(saved(book), **GY)


def test_hidden_rows_are_refused_until_their_fate_is_given():
    book = workbook(data=ROWS)
    book["data"].row_dimensions[3].hidden = True
    with pytest.raises(bvc.DataError, match="filters out row 3"):
        bvc.read_table(saved(book), **GY)
    assert bvc.read_table(saved(book), hidden_rows="keep", **GY).to_dict("list") == EXPECTED
    shown = bvc.read_table(saved(book), hidden_rows="drop", **GY)
    assert shown["y"].tolist() == [EXPECTED["y"][0], *EXPECTED["y"][2:]]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("=B2*2", "never saved"),
        ("#DIV/0!", "spreadsheet error"),
        (datetime.date(2024, 5, 7), "not a number"),
        (True, "not a number"),
    ],
)
def test_cells_that_are_not_measurements(value, message):
    book = workbook(data=[*ROWS, ["c", value]])
    with pytest.raises(bvc.DataError, match=f"row 4.*{message}"):
        bvc.read_table(saved(book), **GY)
    assert bvc.read_table(saved(book), columns=["g"])["g"].tolist() == ["a", "b", "c"]


def test_damaged_files():
    for stream in (saved(workbook(data=ROWS)), parquet(pd.DataFrame(EXPECTED))):
        with pytest.raises(bvc.DataError, match="damaged"):
            bvc.read_table(io.BytesIO(stream.getvalue()[:-40]))


def test_unpacked_size_limits(monkeypatch):
    monkeypatch.setattr(limits, "WORKBOOK_UNPACKED_BYTES", 10)
    monkeypatch.setattr(limits, "PARQUET_UNPACKED_BYTES", 10)
    for stream in (saved(workbook(data=ROWS)), parquet(pd.DataFrame(EXPECTED))):
        with pytest.raises(bvc.DataError, match=r"unpacked.*limit"):
            bvc.read_table(stream)


def test_parquet_keeps_its_types_and_gives_text_labels():
    written = pd.DataFrame(
        {
            "G": pd.array([2**60, 2**60 + 1, None], dtype="Int64"),
            "site": pd.Categorical(["a", " b", "a"]),
            "y": [1.234, np.nan, 3.0],
            "dose": [decimal.Decimal("1.234")] * 3,
            "day": pd.to_datetime(["2024-01-02"] * 3),
        },
        index=[5, 3, 4],
    )
    frame = bvc.read_table(parquet(written), labels=["g"], numbers=["y"])
    assert list(frame) == list(written)
    assert frame["G"].dropna().tolist() == [str(2**60), str(2**60 + 1)]
    assert frame["site"].tolist() == ["a", "b", "a"]
    assert frame["dose"].tolist() == [1.234] * 3
    assert frame["day"].dtype.kind == "M"
    np.testing.assert_array_equal(frame["y"], written["y"])


def test_parquet_options():
    written = pd.DataFrame({"g": [1.0, 2.0], "a": [1, -999], "b": [1.234, np.inf], "junk": [[1], [2]]})
    options = {"wide": ["a", "b"], "labels": ["g"], "columns": ["g", "value"]}
    frame = bvc.read_table(parquet(written), missing=["-999", "inf"], **options)
    assert frame["g"].tolist() == ["1", "2"] * 2
    np.testing.assert_array_equal(frame["value"], [1, np.nan, 1.234, np.nan])
    with pytest.raises(bvc.DataError, match="Column 'b', row 2: 'inf'"):
        bvc.read_table(parquet(written), **options)
