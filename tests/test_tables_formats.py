"""Compressed files, other programs' formats, and tables that come with their types."""

import bz2
import datetime
import decimal
import gzip
import io
import lzma
import pickle
import sys
import tarfile
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from sheets import (
    BATCHES,
    BY_OPERATOR,
    FILES,
    GAUGE,
    MACHINES,
    assert_right,
    assert_same_fit,
    dyestuff,
    gauge,
    machines,
    said,
    stream,
)

import bvc
from bvc._design.assembly import partitions
from bvc._tables import limits, statistical


def zipped(**files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def written(write):
    content = io.BytesIO()
    write(content)
    return content.getvalue()


def xls(rows, merges=(), number_formats=None):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, values in enumerate(rows):
        for column, value in enumerate(values):
            if value is not None:
                style = xlwt.easyxf(num_format_str=(number_formats or {}).get((row, column), "General"))
                sheet.write(row, column, value, style)
    sheet.merged_ranges.extend(merges)
    return written(book.save)


def ods(rows):
    """`rows` is the XML of a sheet, as LibreOffice writes it."""
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text")
    )
    content = (
        f'<office:document-content {spaces} xmlns:calcext="urn:calcext"><office:body><office:spreadsheet>'
        f'<table:table table:name="data">{rows}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    parts = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": "<m/>"}
    return stream(zipped(**parts, **{"content.xml": content}))


def ods_row(*cells, attributes=""):
    return f"<table:table-row {attributes}>{''.join(cells)}</table:table-row>"


def ods_cell(shown, value=None, attributes=""):
    kind = (
        'office:value-type="string"' if value is None else f'office:value-type="float" office:value="{value}"'
    )
    return f"<table:table-cell {kind} {attributes}><text:p>{shown}</text:p></table:table-cell>"


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": lambda content: zipped(**{"a/data.csv": content, "__MACOSX/._data.csv": b"x"}),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    data, path = machines(), tmp_path_factory.mktemp("formats") / "file"
    files = {name: pack(data.to_csv(index=False).encode()) for name, pack in PACKERS.items()}
    files["xls"] = xls([list(data), *data.to_numpy().tolist()])
    files["ods"] = written(lambda file: data.to_excel(file, engine="odf", index=False))
    for version in (114, 118):
        files[f"stata {version}"] = written(
            lambda file, v=version: data.to_stata(file, write_index=False, version=v)
        )
    for name, options in [
        ("sav", {}),
        ("sav", {"compress": True}),
        ("por", {}),
        ("xport", {}),
        ("xport", {"file_format_version": 5}),
    ]:
        getattr(pyreadstat, f"write_{name}")(data, str(path), **options)
        files[name + str(options or "")] = path.read_bytes()
    return files | {name: (FILES / name).read_bytes() for name in ("machines.dta", "machines.sav")}


def test_each_format_gives_the_same_fit(saved):
    for name, content in saved.items():
        model = bvc.Model(MACHINES, stream(content))
        assert_same_fit(model, MACHINES, machines())
        assert not model.warnings, name


def test_a_file_that_is_cut_short_is_refused(saved):
    for content in saved.values():
        with pytest.raises(bvc.DataError, match="damaged"):
            bvc.read_table(stream(content[: len(content) * 6 // 10 + 3]))


def test_the_limits_hold_for_each_format(saved, monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 100)
    for content in saved.values():
        with pytest.raises(bvc.DataError, match="limit"):
            bvc.read_table(stream(content))


@pytest.mark.parametrize("name", PACKERS)
def test_the_size_limit_holds_after_unpacking(name, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    with pytest.raises(bvc.DataError, match="unpacked file is larger"):
        bvc.read_table(stream(PACKERS[name](b"g,y\n" + b"a,1\n" * 100_000)))


@pytest.mark.parametrize(
    ("name", "library"), [("xls", "xlrd"), ("ods", "python_calamine"), ("sav", "pyreadstat")]
)
def test_a_missing_library_names_the_extra(name, library, saved, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(bvc.DataError, match=r"bvc\[formats\]"):
        bvc.read_table(stream(saved[name]))
    assert (
        len(bvc.read_table(stream(saved["machines.dta"]))) == len(bvc.read_table(stream(saved["gzip"]))) == 54
    )


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b'[{"g": "a", "y": 1}]', "JSON"),
        (b"\n<table><tr><td>1</td></tr></table>", "web page"),
        (gzip.compress(b"X\n\x00\x00\x00\x03\x00\x04"), "R data file"),
        (written(lambda file: machines().to_feather(file)), "Feather"),
        (pickle.dumps([1]), "pickle"),
        (b"SQLite format 3\0", "SQLite"),
        (b"\x89PNG\r\n", "picture"),
        (gzip.compress(tarfile.TarInfo("a.csv").tobuf()), "tar archive"),
        (zipped(**{"word/document.xml": ""}), "Word"),
        (zipped(**{"xl/workbook.bin": ""}), "xlsb"),
        (zipped(**{"a.csv": "", "b.csv": ""}), "holds 2 files"),
        (gzip.compress(gzip.compress(b"g,y")), "within an archive"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage\0".encode("utf-16-le"), "password"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_other_format_is_named(content, name):
    with pytest.raises(bvc.DataError, match=name):
        bvc.read_table(stream(content))


def test_xlsx_oddities():
    assert not assert_right(BATCHES, FILES / "strict.xlsx").warnings
    assert not assert_right(BATCHES, FILES / "x000d.xlsx").warnings
    assert "times of day" in said(assert_right(BATCHES, FILES / "date_hides_time.xlsx"))
    with pytest.raises(bvc.DataError, match=r"row 4.*never saved"):
        bvc.Model(BATCHES, FILES / "formula_xlsxwriter_zero.xlsx")


def test_an_xls_is_read_as_it_is_shown():
    wide = gauge().pivot(index="Part", columns=["Operator", "Trial"], values="y").reset_index()
    rows = [
        ["Part", "A", None, None, "B", None, None, "C"],
        [None, *[1, 2, 3] * 3],
        *wide.to_numpy().tolist(),
    ]
    assert_right(
        GAUGE, stream(xls(rows, [(0, 1, 0, 0), (0, 0, 1, 3), (0, 0, 4, 6), (0, 0, 7, 9)])), **BY_OPERATOR
    )
    rows = [["g", "y"], [1, 1.5], [None, 2.5], [1, 4], [datetime.date(2024, 1, 2), 9]]
    content = xls(rows, [(1, 2, 0, 0)], {(1, 0): "00", (4, 0): "dd/mm/yy"})
    assert bvc.read_table(stream(content), labels="g")["g"].tolist() == ["01", "01", "1", "2024-01-02"]


def test_an_ods_is_read_as_it_is_shown():
    rows = ods_row(ods_cell("g"), ods_cell("y"))
    rows += ods_row(ods_cell("01", 1, 'table:number-rows-spanned="2"'), ods_cell("1,5", 1.5))
    rows += ods_row("<table:covered-table-cell/>", ods_cell("2,5", 2.5))
    rows += ods_row(ods_cell("1", 1), ods_cell("7", 7), attributes='table:visibility="filter"')
    found = bvc.read_table(ods(rows), labels="g", hidden_rows="keep")
    assert found.to_dict("list") == {"g": ["01", "01", "1"], "y": [1.5, 2.5, 7]}
    with pytest.raises(bvc.DataError, match="filters out row 4"):
        bvc.read_table(ods(rows))
    error = ods_cell("#DIV/0!", attributes='table:formula="of:=1/0" calcext:value-type="error"')
    with pytest.raises(bvc.DataError, match=r"row 5.*spreadsheet error"):
        bvc.read_table(ods(rows + ods_row(ods_cell("b"), error)), numbers="y", hidden_rows="keep")
    flood = ods_row(
        ods_cell("1", 1, 'table:number-columns-repeated="9999"'),
        attributes='table:number-rows-repeated="999999"',
    )
    with pytest.raises(bvc.DataError, match="limit"):
        bvc.read_table(ods(flood))


def test_labelled_codes_are_categories_in_their_order(tmp_path):
    data, names = machines(), {1: "C", 2: "A", 3: "B"}
    coded = data.assign(machine=data["machine"].map({name: code for code, name in names.items()}))
    labels = {"machine": names, "score": {52: "lowest"}}
    coded.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    pyreadstat.write_sav(coded, str(tmp_path / "a.sav"), variable_value_labels=labels)
    for path in tmp_path.iterdir():
        assert_same_fit(
            bvc.Model(MACHINES, path), MACHINES, data.astype({"machine": pd.CategoricalDtype(list("CAB"))})
        )


def test_spss_codes_for_missing_are_missing(tmp_path):
    data = machines()
    data.loc[3, "score"] = -99
    pyreadstat.write_sav(data, str(tmp_path / "a.sav"), missing_ranges={"score": [-99]})
    assert bvc.Model(MACHINES, tmp_path / "a.sav").n_rows == 53


@pytest.mark.parametrize("name", ["factor_digits.parquet", "cat_order.parquet"])
def test_parquet_keeps_its_categories(name):
    assert_same_fit(bvc.Model(MACHINES, FILES / name), MACHINES, pd.read_parquet(FILES / name))


def test_parquet_keeps_numbered_categories_and_digits_that_are_text():
    numbers = machines()["machine"].map({"A": 1, "B": 2, "C": 5})
    for column in (numbers.astype("category"), numbers.astype(str)):
        data = machines().assign(machine=column)
        assert_same_fit(bvc.Model(MACHINES, stream(data.to_parquet())), MACHINES, data)


def test_long_identifiers_with_a_null_stay_apart():
    data = dyestuff()
    ids = [None, *(10**17 + pd.factorize(data["batch"])[0][1:]).tolist()]
    arrow = pa.table({"batch": ids, "y": data["y"]})
    polars = pl.from_arrow(arrow)
    parquet = stream(written(polars.write_parquet))
    longer = polars.with_columns(pl.col("batch").cast(pl.Int128) * 10**9)
    for source in (arrow, arrow.to_batches()[0], polars, longer, polars.to_dict(), parquet):
        assert_same_fit(bvc.Model(BATCHES, source), BATCHES, data.iloc[1:])
    assert bvc.read_table(stream(parquet.getvalue()))["batch"].dropna().tolist() == ids[1:]
    with np.errstate(all="ignore"), pytest.raises(bvc.DataError, match="too long to hold every digit"):
        bvc.Model(BATCHES, data.assign(batch=np.repeat(np.arange(6) * 64.0, 5) + 1e17))


def test_arrow_and_polars_keep_their_categories():
    data = machines().astype({"machine": pd.CategoricalDtype(list("CAB"))})
    arrow = pa.Table.from_pandas(data)
    polars = pl.from_pandas(machines()).with_columns(pl.col("machine").cast(pl.Enum(list("CAB"))))
    for source in (
        arrow,
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
        polars,
        polars.to_dict(),
        stream(written(polars.write_parquet)),
    ):
        assert_same_fit(bvc.Model(MACHINES, source), MACHINES, data)
    for source, message in ((polars["score"], "not a Series"), (polars.lazy(), "collect")):
        with pytest.raises(bvc.DataError, match=message):
            bvc.Model(MACHINES, source)


def test_decimals_are_a_covariate_wherever_they_come_from():
    formula, data = "y ~ x + (1|batch)", dyestuff().assign(x=np.tile([0.5, 1.25, 2, 3.5, 7], 6))
    exact = data.assign(x=[decimal.Decimal(str(x)) for x in data["x"]])
    lazy = dd.from_pandas(exact, npartitions=3)
    for source in (exact, lazy, lazy[lazy["y"] > 0], pa.Table.from_pandas(exact), stream(exact.to_parquet())):
        assert_same_fit(bvc.Model(formula, source), formula, data)
    with pytest.raises(bvc.DataError, match="stored as text"):
        bvc.Model(formula, data.astype({"x": str}))


def test_without_dasks_private_parts_only_decimals_are_lost(monkeypatch):
    data = dyestuff().assign(x=np.tile([0.5, 1.25, 2, 3.5, 7], 6))
    lazy = dd.from_pandas(data.assign(x=[decimal.Decimal(str(x)) for x in data["x"]]), npartitions=3)
    assert partitions._frames_behind(object()) == []
    monkeypatch.setattr(partitions, "_frames_behind", lambda frame: [])
    assert_same_fit(bvc.Model("y ~ (1|batch)", lazy), "y ~ (1|batch)", data)
    with pytest.raises(bvc.DataError, match="stored as text"):
        bvc.Model("y ~ x + (1|batch)", lazy)


def test_without_pandas_private_parts_stata_labels_go_by_name(tmp_path, monkeypatch):
    path, data = tmp_path / "a.dta", pd.DataFrame({"g": [1, 2], "y": [1.5, 2.5]})
    data.to_stata(path, write_index=False, value_labels={"g": {1: "low", 2: "high"}})
    unknown = statistical._stata_header(object())
    monkeypatch.setattr(statistical, "_stata_header", lambda reader: unknown)
    assert bvc.read_table(path, labels=["g"])["g"].tolist() == ["low", "high"]
    monkeypatch.setattr(pd.io.stata.StataReader, "value_labels", lambda reader: {"heights": {1: "low"}})
    with pytest.raises(bvc.DataError, match="which labels"):
        bvc.read_table(path)
