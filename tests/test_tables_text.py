"""Text files, as people save them, give the clean file's values or a message that names the cause."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bvc
from bvc._tables import limits

PATH = Path(bvc.__file__).parent / "datasets" / "data" / "blood_ph.csv"
CLEAN = PATH.read_text()
EXPECTED = pd.read_csv(PATH, dtype={"dam": str, "sire": str})
MODEL = {"labels": ["dam", "sire"], "numbers": ["ph"], "columns": ["dam", "sire", "ph"]}
GY = {"labels": ["g"], "numbers": ["y"], "columns": ["g", "y"]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    return bvc.read_table(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def cautions(frame):
    return " ".join(frame.attrs.get("warnings", []))


def column(*values):
    return "g\ty\n" + "".join(f"a\t{value}\n" for value in values)


VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": "  " + CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "european": EUROPEAN,
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "titles with commas": "Blood pH, by dam\nLab 3, Ames\n\n" + EUROPEAN,
    "details": "Exported:,2024-01-02\nOperator:,Ann\n\n" + CLEAN,
    "excel hint": "sep=;\n" + EUROPEAN,
    "stray spaces": CLEAN.replace(",", "\u00a0, "),
    "quoted": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("options", [MODEL, {"labels": ["dam", "sire"]}], ids=["model", "labels"])
@pytest.mark.parametrize("name", VARIANTS)
def test_variant_gives_the_clean_values(name, options):
    frame = read(VARIANTS[name], **options)
    pd.testing.assert_frame_equal(frame, EXPECTED, check_exact=True)
    assert name == "details" or not frame.attrs


@pytest.mark.parametrize("name", VARIANTS)
def test_variant_is_read_without_any_hint(name):
    pd.testing.assert_frame_equal(read(VARIANTS[name]), EXPECTED.astype({"dam": int, "sire": int}))


def test_sources(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    for source in (PATH, str(PATH), io.StringIO(CLEAN), "-"):
        pd.testing.assert_frame_equal(bvc.read_table(source, **MODEL), EXPECTED)


def test_bad_sources(tmp_path):
    for source, message in [
        (tmp_path / "no.csv", "does not exist"),
        (tmp_path, "cannot be read"),
        (3, "int"),
    ]:
        with pytest.raises(bvc.DataError, match=message):
            bvc.read_table(source)


def test_only_the_columns_asked_for_matter_and_keep_their_spelling():
    frame = read(" Y ,x,x,G\n1.5,#REF!,<1,a\n", **GY)
    assert frame.to_dict("list") == {"G": ["a"], "Y": [1.5]}
    assert not frame.attrs


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("rows", [0, 3000])
@pytest.mark.parametrize(("name", "label"), [("Prüfer", "Müller"), ("g", "é"), ("°C", "b±"), ("µg", "×")])
def test_one_accent_is_enough(encoding, rows, name, label):
    frame = read((f"{name},y\n" + "a,1\n" * rows + f"{label},1\n").encode(encoding), labels=[name])
    assert frame[name].tolist() == ["a"] * rows + [label]
    assert ('encoding="cp1252"' in cautions(frame)) == (encoding == "cp1252")


def test_a_byte_order_mark_overrules_the_option():
    assert read("g,y\nü,1\n".encode("utf-16"), encoding="cp1252")["g"].tolist() == ["ü"]


@pytest.mark.parametrize(
    ("encoding", "name", "label"),
    [
        ("mac_roman", "Prüfer", "Müller"),
        ("mac_roman", "élève", "François"),
        ("cp1251", "Партия", "Москва"),
        ("cp932", "試料", "東京"),
        ("utf-16-le", "g", "a"),
        ("utf-16-be", "g", "ü"),
    ],
)
def test_other_encodings_are_asked_for_by_name(encoding, name, label):
    content = f"{name},y\n{label},1\n".encode(encoding)
    with pytest.raises(bvc.DataError, match="encoding="):
        read(content, labels=[name])
    told = read(content, encoding=encoding)
    assert told[name].tolist() == [label]
    assert not told.attrs


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (["1,234.5", "2,000", "3"], {}, [1234.5, 2000, 3]),
        (["1.234,5", "2.000"], {}, [1234.5, 2000]),
        (["1\u202f234,5", "1,250"], {}, [1234.5, 1.25]),
        (["1'234.5", "1,23,456"], {}, [1234.5, 123456]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1,234"], {"thousands": ","}, [1234]),
        (["1.234"], {"thousands": "."}, [1234]),
        (["1.234", "2.500"], {}, [1.234, 2.5]),
        (["−1,5E-2", "+2", "３"], {}, [-0.015, 2, 3]),
        (["1", "NA", "n/a", ".", "", "#N/A"], {}, [1] + [np.nan] * 5),
        (["1", "-999.0", "<0.5"], {"missing": ["-999", "<0.5"]}, [1, np.nan, np.nan]),
    ],
)
def test_numbers(values, options, expected):
    frame = read(column(*values), **GY, **options)
    np.testing.assert_array_equal(frame["y"], expected)
    assert "warnings" not in frame.attrs


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,1\nb,2\ng,y\nh,3\n", GY, "rows 1, 2 above them.*--header 3"),
        ("g,y\na,1\na Total,1\nb,2\nb,3\n", GY, "Row 3 .* may be a summary"),
        ("g;y\na;1.234\nb;2.500\n", GY, "--thousands"),
        (column(987, "1.034"), GY, "row 3.*--thousands"),
        ("g,y\n1,1\n1,2\nl,3\n2,4\n2,5\n", GY, "row 4.*slip"),
        ("g,y\nA,1\na,2\n", GY, "letter case"),
        ("g,y,note\na,1,\nb,7,5,\nc,2,\n", GY, "Row 3 .* wrong columns"),
        ("g,y,t\n" + "a,1,20\n" * 12 + "a,1\n", GY, "Row 14 .* wrong columns"),
        (column(1, "1,234"), GY, r"row 3: '1,234' is ambiguous.*--thousands ,.*--decimal ,"),
        (column(7.5, "7,485"), GY, "row 3: '7,485' is ambiguous"),
        (column(7.5, 7.6, "7,4"), GY, "row 4: '7,4' does not have the decimal mark"),
        (column(7.5), {"decimal": ",", **GY}, "row 2: '7.5'"),
        ("title\n\n" + column(1, "<0.5"), GY, r"row 5: '<0.5' is not a number.*--missing '<0.5'"),
        ('g,y\n"two\nlines",1\nb,x\n', GY, "row 4: 'x'"),
        (column("n.d.", 1), GY, "row 2: 'n.d.'"),
        (column(1, "10²"), GY, "not a number"),
        (column(1, "0x10"), GY, "not a number"),
        (column(1, "1e999"), GY, "not a finite number"),
        (column(1, "NA"), {"missing": "-", **GY}, "row 3: 'NA'"),
        (column(1, 2, "x"), {"columns": ["y"]}, "row 4: 'x'.*labels="),
        ("g,y\n#REF!,1\n", GY, "spreadsheet error"),
        ("g,y\na,7,48\nb,7,5\n", GY, "Row 2.*more fields"),
        ("g,y,\na,7,\nb,7,5\n", GY, "Row 3.*more fields"),
        ("g,y\na,1\n2\nb,3\n", GY, "Row 3.*only 1 of the 2"),
        ("g y z\na 1 2\nb 3\nc 4 5\n", GY, "Row 3.*only 2 of the 3"),
        ('g,y\na,1\n"b,2\nc,3\n', GY, "Row 3.*quotation"),
        ('g,y,note\na,1,"\nb,2,"\nc,3,\n', GY, "Row 2.*quotation"),
        ("g,y,y\na,1,2\n", GY, "duplicated"),
        ("g,y,y\na,1,2\n", {}, "duplicated"),
        ("g,y\na,1\ng,y\nb,2\n", GY, "Row 3 repeats"),
        ("1,2\n3,4\n", {}, "Row 1 holds numbers"),
        ("title\ng,yy\na,1\n", GY, "Did you mean 'yy'"),
        ("g,y\n", GY, "no rows"),
        (" \n,,\n", {}, "empty"),
        ("g,y\nü,1\n".encode() + "ü,2\n".encode("cp1252"), GY, "mixes encodings: row 2"),
        (b"g,y\n\xfc,1\n", {"encoding": "utf-8"}, "Row 2 is not valid utf-8"),
        (b"\xd0\xcf\x11\xe0", {}, "old Excel"),
        (bytes(range(256)), {}, "binary"),
        (CLEAN, {"encoding": "nonsense"}, "Unknown encoding"),
        (CLEAN, {"delimiter": "ab"}, "one character"),
        (CLEAN, {"decimal": ",", "thousands": ","}, "both"),
        (CLEAN, {"header": 999}, "empty row"),
        (CLEAN, {"sheet": 1}, "xlsx"),
        (CLEAN, {"labels": "ph", "numbers": "PH"}, "both labels and numbers"),
    ],
)
def test_refusals_name_the_cause(content, options, message):
    with pytest.raises(bvc.DataError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "y", "message"),
    [
        ("g,y\na,1\nb,2\nTotal,3\n", GY, [1, 2], "Left out row 4"),
        ("g,y\na,1\nb,2\nMean,1.5\nSD,0.7\nChecked by Ann\n", GY, [1, 2], "Left out rows 4, 5 as"),
        ("g,y\n,(mg/L)\na,1\nb,2\n", GY, [1, 2], "Row 2.*units"),
        ("g,y,note\na,1,x\nb,7\nc,2,x\n", GY, [1, 7, 2], "fields in row 3"),
        ("g,y\na,1\n,2\n,3\nb,4\n", GY, [1, 2, 3, 4], "fill the labels down"),
        (column(1, 2, "x"), {}, ["1", "2", "x"], "row 4.*kept as text"),
        (column("01", 1), {}, ["01", "1"], "kept as text"),
        (column("1.1", "1.10"), {}, [1.1, 1.1], "are the same"),
    ],
)
def test_cautions_are_raised_and_kept(content, options, y, message):
    with pytest.warns(bvc.DataWarning, match=message) as raised:
        frame = read(content, **options)
    assert frame["y"].tolist() == y
    assert frame.attrs["warnings"] == [str(warning.message) for warning in raised]


def test_labels_stay_text():
    labels = ["01", "1", "1.1", "1.10", "1E2", "Ann", "Max"]
    frame = read("g,y\n" + "".join(f"{label},1\n" for label in labels), **GY)
    assert frame["g"].tolist() == labels
    assert not frame.attrs


def test_one_label_in_two_unicode_forms_is_one_level():
    assert read("g,y\né 1,1\ne\u0301\u00a0１,2\n", **GY)["g"].tolist() == ["é 1", "é 1"]


def test_a_site_called_na():
    content = "g,y\nNA,1\nEU,2\n,3\n"
    with pytest.raises(bvc.DataError, match="--missing-in g=NA"):
        read(content, **GY)
    kept, dropped = (read(content, missing=missing, **GY) for missing in ([], "NA"))
    assert kept["g"].isna().tolist() == [False, False, True]
    assert dropped["g"].isna().tolist() == [True, False, True]
    assert not cautions(kept) and not cautions(dropped)


def test_single_column_with_decimal_commas():
    assert read("net weight\n7,5\n7,25\n").to_dict("list") == {"net weight": [7.5, 7.25]}


def test_header_and_delimiter_can_be_given():
    assert read("a:b\n\ng:y\nx:1\n", header=3, delimiter=":").to_dict("list") == {"g": ["x"], "y": [1]}


def test_wide_table_is_stacked():
    content = "Part;1;2;note\n01;1,5;1,250;x\n1;;3;\n"
    frame = read(
        content, wide=["1", "2"], wide_names=("rep", "y"), labels="part", columns=["part", "rep", "y"]
    )
    expected = {"Part": ["01", "1"] * 2, "rep": ["1", "1", "2", "2"], "y": [1.5, np.nan, 1.25, 3]}
    pd.testing.assert_frame_equal(frame, pd.DataFrame(expected))
    with pytest.raises(bvc.DataError, match="Column 'note', row 2"):
        read(content, wide=["1", "note"])
    with pytest.raises(bvc.DataError, match="already has a column"):
        read(content, wide=["1", "2"], wide_names=("part", "y"))


@pytest.mark.parametrize("middle", ["", "\n", '"b\nb",0\n', ' "b",0\n', "b,0,\n"])
def test_large_file_keeps_its_values_and_row_numbers(middle):
    half = "".join(f'"a",{n}.5\n' for n in range(20_000))
    content = f"title\ng,y\n{half}{middle}{half}"
    frame = read(content + f"Total,{20_000**2}\n", **GY)
    assert len(frame) == 40_000 + ("b" in middle)
    assert frame["y"].sum() == 20_000**2
    row = content.count("\n") + 1
    with pytest.raises(bvc.DataError, match=f"row {row}: 'x'"):
        read(f"{content}a,x\n{half}", **GY)


def test_size_limit(monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    for source in (PATH, io.StringIO(CLEAN)):
        with pytest.raises(bvc.DataError, match="limit"):
            bvc.read_table(source)
    monkeypatch.undo()
    with pytest.raises(bvc.DataError, match="16,384 columns"):
        read("a," * 20_000 + "\n" + "1," * 20_000)


def test_import_leaves_the_format_libraries_alone():
    code = "import sys, bvc._tables; assert not {'openpyxl', 'charset_normalizer'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
