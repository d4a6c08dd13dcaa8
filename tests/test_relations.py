"""Pedigrees, matrices and markers, as people give them."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from populations import from_markers, inbred_pedigree, markers, tabular

import bvc
from bvc._relations import matrices, pedigree_table
from bvc._relations.given import read_relations

IDS = [str(number) for number in range(1, 41)]
TABLE = inbred_pedigree(np.random.default_rng(0), IDS)
A = tabular(TABLE)
NUMBERS = TABLE.astype(float)


def said(result):
    return " ".join(map(str, result.warnings))


def known(source):
    """The matrix that `related` makes of this."""
    relation = read_relations({"g": source})["g"].known
    values = relation.values if relation.kind == "matrix" else relation.times(np.eye(len(relation)))
    return pd.DataFrame(values, relation.labels.texts, relation.labels.texts)


@pytest.mark.parametrize("selfing", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_pedigree_in_any_order_gives_the_tabular_matrix(seed, selfing):
    table = inbred_pedigree(np.random.default_rng(seed), [f"i{k}" for k in range(150)], selfing=selfing)
    expected, pedigree = tabular(table), bvc.Pedigree(table.sample(frac=1, random_state=seed))
    expected = expected.loc[pedigree.individuals, pedigree.individuals].to_numpy()
    assert pedigree.inbreeding.max() > 0.3
    assert_allclose(pedigree.inbreeding, expected.diagonal() - 1, atol=1e-14)
    assert_allclose(pedigree.matrix(), expected, atol=1e-14)
    assert_allclose(pedigree.inverse() @ expected, np.eye(150), atol=1e-10)
    assert ("both a sire and a dam" in said(pedigree)) == selfing


def test_repeated_full_sib_mating_follows_wrights_recurrence():
    rows = [(f"{sex}{k + 1}", f"m{k}", f"f{k}") for k in range(60) for sex in "mf"]
    found, expected = bvc.Pedigree(pd.DataFrame(rows)).inbreeding, [0.0, 0.0]
    for _ in range(59):
        expected.append((1 + 2 * expected[-1] + expected[-2]) / 4)
    assert_allclose(found[[f"f{k}" for k in range(61)]], expected)


def text(table, **options):
    return io.StringIO(table.to_csv(**{"index": False} | options))


def saved(write):
    content = io.BytesIO()
    write(content)
    return io.BytesIO(content.getvalue())


PEDIGREES = {
    "empty": lambda: text(TABLE),
    "NA": lambda: text(TABLE, na_rep="NA", sep=";"),
    "zero, spaces, no names": lambda: text(TABLE, na_rep="0", sep=" ", header=False),
    "no names, offspring first": lambda: text(TABLE[::-1], na_rep="0", header=False),
    "star": lambda: text(TABLE, na_rep="*", sep="\t"),
    "floats": lambda: text(NUMBERS),
    "row numbers": lambda: text(TABLE.set_axis(["a", "b", "c"], axis=1), index=True),
    "title": lambda: io.StringIO("Herd book,2020\n\n" + TABLE.to_csv(index=False)),
    "other order": lambda: text(TABLE.assign(year=2000)[["year", "dam", "id", "sire"]]),
    "other names": lambda: text(TABLE.set_axis(["Animal ID", "Father", "mother_id"], axis=1).iloc[:, ::-1]),
    "gzip": lambda: io.BytesIO(gzip.compress(TABLE.to_csv(index=False).encode("utf-16"))),
    "workbook": lambda: saved(lambda file: NUMBERS.to_excel(file, index=False)),
    "parquet": lambda: saved(NUMBERS.to_parquet),
    "stata": lambda: saved(lambda file: NUMBERS.to_stata(file, write_index=False)),
    "frame of floats": lambda: NUMBERS.astype({"id": int}),
    "nullable": lambda: NUMBERS.astype("Int64"),
    "categories": lambda: TABLE.astype("category"),
    "index": lambda: TABLE.set_index("id"),
    "mapping": lambda: TABLE.to_dict("list"),
    "twice": lambda: pd.concat([TABLE, TABLE[10:20]]),
    "no founders' rows": lambda: TABLE[
        TABLE["sire"].notna() | TABLE["dam"].notna() | ~TABLE["id"].isin([*TABLE["sire"], *TABLE["dam"]])
    ],
    "parent groups": lambda: NUMBERS.fillna(-1),
}


@pytest.mark.parametrize("name", PEDIGREES)
def test_pedigrees_as_people_save_them(name):
    pedigree = bvc.Pedigree(PEDIGREES[name]())
    assert len(pedigree) == 40
    assert not pedigree.warnings
    assert_allclose(pedigree.matrix(range(1, 41)), A)
    assert_allclose(known(PEDIGREES[name]()).loc[IDS, IDS], A)


def test_the_description_says_how_the_columns_were_read():
    def words(table, **options):
        return " ".join(repr(bvc.Pedigree(table, **options)).split())

    assert "id as the individual, sire as the sire and dam as the dam" in words(TABLE)
    unnamed = TABLE.set_axis(["x", "y", "z"], axis=1)
    assert "z as the dam (by position)" in words(unnamed)
    assert "z as the dam (by position)" in words(unnamed.assign(born=1))
    assert "other as the dam (dam by position)" in words(TABLE.rename(columns={"dam": "other"}))
    assert "x as the individual, z as the sire and y as the dam" in words(
        text(unnamed), columns=["x", "z", "y"]
    )
    assert_allclose(bvc.Pedigree(TABLE[["id", "sire"]]).matrix(), tabular(TABLE.assign(dam=None)))


def test_leading_zeros_match_only_numbers():
    pedigree = bvc.Pedigree({"id": ["007", "008", "009"], "sire": [None, 7, 7], "dam": [None] * 3})
    assert pedigree.matrix([8, 9]).iloc[0, 1] == 0.25
    for own, parent in [("007", "7"), ("1006", "1,006"), ("Bella", "BELLA")]:
        with pytest.raises(bvc.DataError, match=f"'{parent}' and '{own}'"):
            bvc.Pedigree({"id": [own, "2"], "sire": [None, parent]})
    assert list(bvc.Pedigree(io.StringIO("id,sire,dam\n1e+05,,\n5,100000,\n")).individuals) == ["100000", "5"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,sire,dam\nx,a,\na,b,m\nb,c,m\nc,a,m\n", "a -> b -> c -> a"),
        ("id,sire,dam\na,,\nb,a,b\n", "b is its own ancestor"),
        ("id,sire,dam\na,s,d\nb,s,d\na,t,d\n", "gives a two different sets of parents: s and d, and t and d"),
        ("id,sire,dam\na,s,d\na,s,\n", "s and unknown"),
        ("id,sire,dam\na,s,d\n0,s,d\n", "Row 3 .* '0'"),
        ("id,sire,dam\na,s,d\n,s,d\n", "Row 3 .* nothing"),
        ("id,sire,mgs\na,s,t\n", "maternal grandsires"),
        ("id,sire,dam\na,s,#REF!\n", "spreadsheet error"),
        ("id sire dam\na s d\nb d\n", "only 2 of the 3 fields"),
        ("id,sire,dam\na,2.76001E+14,d\n", "drops digits"),
        ("id\na\nb\n", "needs columns"),
        ("id,sire,dam\n", "no rows"),
    ],
)
def test_a_bad_pedigree_is_refused_by_name(content, message):
    with pytest.raises(bvc.DataError, match=message):
        bvc.Pedigree(io.StringIO(content))


def test_what_a_pedigree_cannot_hold_is_refused(monkeypatch):
    with pytest.raises(bvc.DataError, match="too long"):
        bvc.Pedigree({"id": [2**60 + 1, 2**60 + 2], "sire": [np.nan, 2.0**60], "dam": [0, 0]})
    with pytest.raises(bvc.DataError, match="so inbred"):
        bvc.Pedigree({"id": range(2, 50), "sire": range(1, 49), "dam": range(1, 49)}).inverse()
    with pytest.raises(bvc.DataError, match="no individual 99"):
        bvc.Pedigree(TABLE).matrix([1, 99])
    monkeypatch.setattr(pedigree_table, "MAX_INDIVIDUALS", 30)
    with pytest.raises(bvc.DataError, match="the limit is 30"):
        bvc.Pedigree(TABLE)


MATRICES = {
    "frame": lambda K: K,
    "numbers and texts": lambda K: K.set_axis(K.index.astype(int)).iloc[::-1],
    "first column": lambda K: K.rename_axis("id").reset_index(),
    "no rows' labels": lambda K: K.reset_index(drop=True),
    "R's names": lambda K: K.add_prefix("X"),
    "csv": lambda K: text(K, index=True),
    "named corner": lambda K: text(K.rename_axis("animal"), index=True),
    "csv without rows' labels": lambda K: text(K),
    "write.table": lambda K: text(K, index=True, index_label=False, sep=" "),
    "decimal commas": lambda K: text(K, index=True, sep=";", decimal=","),
    "lower triangle": lambda K: text(K.where(np.tri(len(K), dtype=bool)), index=True),
    "workbook": lambda K: saved(K.to_excel),
    "parquet": lambda K: saved(K.to_parquet),
}


@pytest.mark.parametrize("size", [3, 12, 130])
@pytest.mark.parametrize("name", MATRICES)
def test_matrices_as_people_save_them(name, size):
    K = from_markers(markers(np.random.default_rng(size), map(str, range(11, 11 + size)), 50))
    assert_allclose(known(MATRICES[name](K)).loc[K.index, K.index], K, atol=1e-14)


@pytest.mark.parametrize("decimals", [3, 4, 6])
def test_a_rounded_singular_matrix_passes(decimals):
    K = from_markers(markers(np.random.default_rng(0), map(str, range(1, 301)), 50)).round(decimals)
    assert np.linalg.eigvalsh(K)[0] < -(10.0**-decimals)
    assert_allclose(known(K), K)
    assert bool(read_relations({"g": K})["g"].cautions) == (np.linalg.eigvalsh(K)[0] < -1e-3)


def changed(*entries):
    matrix = A.copy()
    for row, column, value in entries:
        matrix.loc[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (changed(("7", "9", 0.9)), "not symmetric.* row of 7 and the column of 9"),
        (changed(("1", "2", 1.2), ("2", "1", 1.2)), "not positive semidefinite.* (1, 2|2, 1)"),
        (changed(("3", "3", -1)), "not positive semidefinite.* of 3"),
        (changed(("7", "9", np.nan)), "no finite value for 7 and 9"),
        (A.rename(columns={"5": "five"}), "no column for 5 and no row for five"),
        (A.drop(columns="5"), "no column for 5"),
        (A.rename(index={"5": "6"}), "More than one row has the label 6"),
        (A.to_numpy(), "never matched by position"),
        (A * (1 - np.eye(40)), "distances"),
        (markers(np.random.default_rng(0), IDS, 60), "genomic_matrix"),
    ],
)
def test_a_bad_matrix_is_refused_by_name(matrix, message):
    with pytest.raises(bvc.DataError, match=f"In related, for g: .*{message}"):
        known(matrix)


def test_a_matrix_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(matrices, "MAX_LEVELS", 39)
    for job in (lambda: known(A), lambda: bvc.genomic_matrix(markers(np.random.default_rng(0), IDS, 5))):
        with pytest.raises(bvc.DataError, match="the limit is 39"):
            job()


@pytest.mark.parametrize("count", [30, 200])
def test_the_genomic_matrix_with_missing_calls(count):
    rng = np.random.default_rng(0)
    calls = markers(rng, IDS, count).mask(rng.random((40, count)) < 0.1).copy().assign(lost=np.nan, same=2)
    sources = [
        calls,
        calls - 1,
        calls.rename_axis("line").reset_index(),
        text(calls, index=True, na_rep="NA"),
    ]
    for source in sources:
        with pytest.warns(bvc.DataWarning, match="marker calls are missing"):
            found = bvc.genomic_matrix(source)
        assert list(found.index) == list(found.columns) == IDS
        assert_allclose(found, from_markers(calls), atol=1e-13)


def test_bad_markers_are_refused():
    calls = markers(np.random.default_rng(0), IDS, 30).astype(float)
    for row, code, message in [
        ("3", -9, "m4 has the value -9 for 3"),
        ("5", 9, "value 9"),
        ("5", -1, "value -1"),
    ]:
        coded = calls.copy()
        coded.loc[row, "m4"] = code
        with pytest.raises(bvc.DataError, match=message):
            bvc.genomic_matrix(coded)
    cases = [
        (calls.reset_index(drop=True), "no labels"),
        (calls * 0, "No marker varies"),
        (calls.mask(calls.index.to_numpy()[:, None].repeat(30, axis=1) == "8"), "missing for 8"),
        (calls.assign(m1="AB"), "must hold numbers"),
    ]
    for table, message in cases:
        with pytest.raises(bvc.DataError, match=message):
            bvc.genomic_matrix(table)
    assert_allclose(
        bvc.genomic_matrix(calls + calls[::-1].to_numpy()), from_markers(calls + calls[::-1].to_numpy())
    )
