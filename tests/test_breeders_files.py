"""Pedigrees, markers and matrices as breeders' programs write them, against the clean files."""

import gzip
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from populations import from_markers, herd, tabular

import bvc
from bvc._cli.main import main
from bvc._relations.given import read_relations

FOLDER = Path(__file__).parent / "reference" / "breeding"
PEDIGREE, RECORDS = (pd.read_csv(FOLDER / f"p_{name}.csv") for name in ("clean", "records"))
CALLS, MARKED = pd.read_csv(FOLDER / "m_clean.csv", index_col=0), pd.read_csv(FOLDER / "m_records.csv")
A, G = tabular(PEDIGREE), from_markers(CALLS)
SHUFFLED = np.random.default_rng(0).permutation(280) + 1


def text(table, **options):
    return io.StringIO(table.to_csv(**{"index": False} | options))


def bare(table, **options):
    return text(table, **{"sep": " ", "header": False} | options)


def aligned(table):
    return io.StringIO(table.to_string(header=False, index=False))


def unnamed(table):
    return table.set_axis(range(table.shape[1]), axis=1)


def share(related, records=RECORDS, term="id"):
    return bvc.Model(f"y ~ (1|{term})", records, related={term: related}).fit().estimates()["share", term]


def coded(sire, dam):
    return PEDIGREE.assign(
        sire=PEDIGREE["sire"].astype(object).mask(PEDIGREE["sire"] == 0, sire),
        dam=PEDIGREE["dam"].astype(object).mask(PEDIGREE["dam"] == 0, dam),
    )


def renumbered(originals, groups=False, inbreeding=False, records=1):
    """The ten columns of renumf90."""
    known = (PEDIGREE[["sire", "dam"]] > 0).sum(axis=1)
    table = coded(281 + PEDIGREE["id"] % 40, 321 + PEDIGREE["id"] % 37) if groups else PEDIGREE
    code = 1000 + 500 * known if inbreeding else 3 - known
    return table.assign(code=code, born=0, known=known + 10, records=records, a=0, b=0, original=originals)


def fam(families=1):
    return (
        PEDIGREE.assign(sex=1 + PEDIGREE["id"] % 2, trait=-9)
        .set_index(np.resize(families, 280))
        .reset_index()
    )


PLINK_NAMES = ["#FID", "IID", "PAT", "MAT", "SEX", "PHENO1"]
PEDIGREES = {
    "BLUPF90's groups": lambda: FOLDER / "p_groups.txt",
    "groups in a frame": lambda: pd.read_csv(FOLDER / "p_groups.txt", sep=" ", header=None),
    "ten groups": lambda: aligned(coded(281 + PEDIGREE["id"] % 5, 286 + PEDIGREE["id"] % 5)),
    "crossed groups": lambda: coded(281 + PEDIGREE["id"] % 7, 288 + PEDIGREE["id"] % 4),
    "groups of both sexes": lambda: coded(281 + PEDIGREE["id"] % 40, 281 + PEDIGREE["id"] % 37),
    "groups with their count": lambda: bare(renumbered(0, groups=True).iloc[:, :4]),
    "named groups": lambda: coded("UPG1", "UPG2"),
    "9999": lambda: text(coded(9999, 9999)),
    "999 for dams": lambda: coded(0, 999),
    "parents by name": lambda: FOLDER / "p_parents_by_name.csv",
    "names in a frame": lambda: pd.read_csv(FOLDER / "p_parents_by_name.csv"),
    "parents by another number": lambda: PEDIGREE.assign(tag=PEDIGREE["id"]).assign(
        **{name: lambda own, name=name: own[name] * 1001 for name in ("tag", "sire", "dam")}
    ),
    "fam": lambda: FOLDER / "p_plink.fam",
    "fam in a frame": lambda: pd.read_csv(FOLDER / "p_plink.fam", sep=" ", header=None),
    "fam, a family each": lambda: bare(fam(PEDIGREE["id"])),
    "fam, families by sire": lambda: bare(fam(PEDIGREE["sire"]), sep="\t"),
    "psam": lambda: text(fam().set_axis(PLINK_NAMES, axis=1), sep="\t"),
    "PID and MID": lambda: fam().set_axis(["FID", "IID", "PID", "MID", "SEX", "Y"], axis=1),
    "FID as the father": lambda: PEDIGREE.set_axis(["ID", "FID", "MID"], axis=1),
    "renumf90": lambda: aligned(renumbered([f"ID{own}" for own in SHUFFLED])),
    "renumf90, groups and inbreeding": lambda: bare(renumbered(SHUFFLED + 5000, True, True)),
    "renumf90 in a frame": lambda: unnamed(renumbered(SHUFFLED + 5000, True)),
    "no header, more columns": lambda: bare(PEDIGREE.assign(born=2000, sex=1 + PEDIGREE["id"] % 2, y=1.5)),
    "comments": lambda: io.StringIO("# 1 2 3\n" + bare(PEDIGREE).getvalue()),
}


@pytest.mark.parametrize("name", PEDIGREES)
def test_a_programs_pedigree_is_the_clean_one(name):
    known = read_relations({"id": PEDIGREES[name]()})["id"].known
    assert known.labels.texts.tolist() == list(map(str, A.index))
    assert_allclose(known.times(np.eye(280)), A)


def test_the_records_may_use_either_of_two_namings():
    named = RECORDS.assign(id="Name" + RECORDS["id"].astype(str))
    assert share(FOLDER / "p_parents_by_name.csv", named) == pytest.approx(0.351, abs=5e-4)
    assert share(FOLDER / "p_plink.fam", RECORDS.assign(fid=1), "fid:id") == pytest.approx(0.351, abs=5e-4)
    original = RECORDS.assign(id=SHUFFLED)
    with pytest.raises(bvc.DataError, match=r"column_10.* could be either.* columns="):
        share(bare(renumbered(SHUFFLED)), original)
    chosen = bvc.Pedigree(bare(renumbered(SHUFFLED, True)), columns=["column_10", "column_2", "column_3"])
    assert share(chosen, original) == pytest.approx(0.351, abs=5e-4)
    counted = renumbered(SHUFFLED, records=(PEDIGREE["id"] > 50).astype(int))
    for records in (original, RECORDS):
        assert share(bare(counted), records[50:]) == pytest.approx(share(PEDIGREE, RECORDS[50:]))


def test_ids_that_repeat_across_families_are_different_individuals():
    both = pd.concat([fam("a"), fam("b")])
    records = pd.concat([RECORDS.assign(fid="a"), RECORDS.assign(fid="b")])
    assert share(bare(both), records, "fid:id") == pytest.approx(0.351, abs=0.005)
    assert_allclose(bvc.Pedigree(bare(both)).matrix(), np.kron(np.eye(2), A))
    with pytest.raises(bvc.DataError, match=r"repeat across families.*\(1\|family:id\)"):
        share(bare(both), records)
    sibs = bvc.Pedigree(io.StringIO("a 3 1 2 1 -9\na 4 1 2 1 -9\nb 5 1 2 2 -9\nb 6 1 2 1 -9\n"))
    assert sibs.matrix(["a:3", "a:4", "b:5"]).iloc[0].tolist() == [1, 0.5, 0]


def test_a_code_may_have_a_row():
    dummy = pd.DataFrame({"id": [9999], "sire": [0], "dam": [0]})
    assert_allclose(bvc.Pedigree(pd.concat([dummy, coded(9999, 9999)])).matrix(A.index), A)


def test_real_parents_without_rows_stay():
    """Founders are numbered first, last, or through 99; and a plot's number is no name."""
    table = herd(np.random.default_rng(0), 3, 120, 10).iloc[:, :3]
    for numbers in (np.arange(361), np.append(0, np.arange(360, 0, -1))):
        own = pd.DataFrame(numbers[table], columns=table.columns)
        found = bvc.Pedigree(own[120:].assign(plot=np.arange(1, 241), weight=SHUFFLED[:240] + 100))
        assert not found.warnings
        assert_allclose(found.matrix(own["animal"][120:]), tabular(own).iloc[120:, 120:])
    cross = bvc.Pedigree({"id": range(1, 51), "sire": [51] * 50, "dam": [52] * 50})
    assert cross.matrix([1, 2]).iloc[0, 1] == 0.5
    selfed = bvc.Pedigree({"id": ["a", "b"], "sire": [98, 99], "dam": [98, 99]})
    assert selfed.inbreeding[["a", "b"]].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (coded(7001, 7002), "7001, 7002 have no rows.*missing=7001,7002"),
        (coded("G1", "G2"), "G1, G2 have no rows"),
        (
            coded(*(stem + (PEDIGREE["id"] % count).astype(str) for stem, count in [("PG", 19), ("MF", 20)])),
            "MF19",
        ),
        (coded(501 + PEDIGREE["id"] % 7, 508 + PEDIGREE["id"] % 4), r"missing=(5\d\d,){10}5\d\d\)"),
        (PEDIGREE[40:].replace({"sire": {3: 999}}), "999 have no rows"),
        (coded(9999, 8888), "8888 have no rows"),
        (
            PEDIGREE.assign(dam=1 + PEDIGREE["id"] % 2).rename(columns={"dam": "sex"}),
            "in doubt.*sex as the dam",
        ),
        (unnamed(PEDIGREE.assign(born=2001)[["id", "born", "sire", "dam"]]), "in doubt"),
        (pd.read_csv(FOLDER / "p_groups.txt", sep=" "), "header=None"),
        (pd.read_csv(FOLDER / "p_parents_by_name.csv").replace("Name279", "Name161"), "is called Name161"),
    ],
)
def test_a_doubt_about_a_pedigree_is_refused(source, message):
    with pytest.raises(bvc.DataError, match=message):
        bvc.Pedigree(source)


def test_the_option_settles_the_codes():
    for source in (coded(7001, 7002), text(coded(7001, 7002))):
        assert_allclose(bvc.Pedigree(source, read={"missing": [7001, 7002]}).matrix(), A)


def raw(calls, trait=-9):
    ids = calls.index
    first = {"FID": ids, "IID": ids, "PAT": 0, "MAT": 0, "SEX": 1 + ids % 2, "PHENOTYPE": trait}
    return pd.concat([pd.DataFrame(first, ids), calls], axis=1).reset_index(drop=True)


def beside(calls, **columns):
    return pd.concat([pd.DataFrame(columns, calls.index), calls], axis=1).reset_index()


def strings(calls, form="{:.0f}"):
    return calls.fillna(5).apply(lambda row: "".join(map(form.format, row)), axis=1).reset_index()


def traw(calls):
    first = {"CHR": "X", "SNP": calls.columns, "(C)M": 0, "POS": 7, "COUNTED": "A", "ALT": "C"}
    rows = calls.T.set_axis([f"0_{own}" for own in calls.index], axis=1)
    return pd.concat([pd.DataFrame(first, calls.columns), rows], axis=1)


Y = MARKED["y"].to_numpy()
MARKERS = {
    "raw": lambda calls: text(raw(calls), sep=" ", na_rep="NA"),
    "raw, cases": lambda calls: text(raw(calls, 1 + (Y > 30)), sep="\t", na_rep="NA"),
    "raw, one family": lambda calls: text(raw(calls).assign(FID="f", PAT="s1"), sep=" ", na_rep="NA"),
    "raw in a frame": lambda calls: raw(calls, Y),
    "raw with dominance": lambda calls: raw(calls.join((calls == 1).astype(int).add_suffix("_HET"))),
    "a trait": lambda calls: text(beside(calls, weight=Y)),
    "a trait in a frame": lambda calls: beside(calls, weight=Y),
    "a trait at the end": lambda calls: calls.assign(t1=Y.round()),
    "a small trait": lambda calls: beside(calls, t1=Y / 20),
    "a score": lambda calls: beside(calls, t1=np.resize([1, 2, 3, 4, 5], 150)),
    "a disease and a breed": lambda calls: text(beside(calls, sick=(Y > 30) * 1, origin="Angus")),
    "row numbers": lambda calls: text(calls.reset_index(), index=True),
    "in rows": lambda calls: text(calls.T.rename_axis("marker"), index=True),
    "in rows of a frame": lambda calls: calls.T,
    "in rows with plain names": lambda calls: calls.T.set_axis([f"q{own}" for own in range(calls.shape[1])]),
    "traw": lambda calls: text(traw(calls), sep="\t"),
    "no header": lambda calls: bare(calls.reset_index(), na_rep="NA"),
    "no header, aligned, 5": lambda calls: aligned(calls.fillna(5).astype(int).reset_index()),
    "no header in a frame": lambda calls: unnamed(calls.reset_index()),
    "strings": lambda calls: aligned(strings(calls)),
    "strings, packed": lambda calls: io.BytesIO(gzip.compress(bare(strings(calls)).getvalue().encode())),
    "strings with a header": lambda calls: text(strings(calls)),
    "strings of dosages": lambda calls: bare(strings(calls, "{:.2f}")),
    "strings in a frame": lambda calls: unnamed(strings(calls)),
}


@pytest.mark.parametrize("count", [40, 200])  # a wide file has a reader of its own
@pytest.mark.parametrize("name", MARKERS)
def test_a_programs_markers_are_the_clean_ones(name, count):
    calls = CALLS.iloc[:, :count].mask(np.random.default_rng(0).random((150, count)) < 0.02)
    found = bvc.genomic_matrix(MARKERS[name](calls))
    assert list(map(str, found.index)) == list(map(str, calls.index))
    assert_allclose(found, from_markers(calls), atol=1e-6)


def test_markers_keep_their_families_and_their_zeros():
    table = raw(CALLS).assign(FID=np.repeat(["a", "b"], 75), IID=[f"{own % 75:03}" for own in range(150)])
    assert bvc.genomic_matrix(text(table, sep=" ")).index[[1, 76]].tolist() == ["a:001", "b:001"]


def test_a_code_for_a_missing_call_is_named():
    is_lost = np.random.default_rng(0).random(CALLS.shape) < 0.05
    for code in (3, -9):
        with pytest.raises(bvc.DataError, match=f"missing={code}"):
            bvc.genomic_matrix(CALLS.mask(is_lost, code))
        for source in (own := CALLS.mask(is_lost, code), text(own, index=True)):
            found = bvc.genomic_matrix(source, read={"missing": code})
            assert_allclose(found, from_markers(CALLS.mask(is_lost)), atol=1e-12)


@pytest.mark.parametrize("ploidy", [3, 4, 6])
def test_polyploids_keep_every_marker(ploidy):
    rng = np.random.default_rng(0)
    calls = pd.DataFrame(rng.binomial(ploidy, rng.beta(1, 3, 200), (150, 200)), CALLS.index, CALLS.columns)
    assert_allclose(bvc.genomic_matrix(calls), from_markers(calls), atol=1e-12)


VCF = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\n" + "1\t5\tx\tA\tC\t.\t.\t.\tGT\t0/1\n" * 2
HAPMAP = "rs#\talleles\tchrom\tpos\tstrand\tassembly#\ta\n" + "x\tA/C\t1\t5\t+\tNA\tAC\n" * 2


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (io.BytesIO(gzip.compress(f"##fileformat=VCFv4.2\n{VCF}".encode())), "VCF.*plink --vcf"),
        (pd.read_csv(io.StringIO(VCF), sep="\t"), "VCF.*plink --vcf"),
        (io.StringIO(HAPMAP), "HapMap.*TASSEL"),
        (pd.read_csv(io.StringIO(HAPMAP), sep="\t"), "HapMap.*TASSEL"),
        (io.BytesIO(b"\x6c\x1b\x01\xff\x00"), "binary .bed.*--bfile"),
        (io.StringIO(("f 1 0 0 1 -9" + " A C" * 30 + "\n") * 3), r"\.ped.*--file"),
        (io.StringIO("a 01201201201\nb 01201201202\nc 0120120120\n"), "of c has 10 characters"),
        (unnamed(strings(CALLS)).astype({1: float}), "dtype=str"),
        (pd.read_csv(bare(CALLS.reset_index()), sep=" "), "header=None"),
    ],
)
def test_other_genotypes_are_named_with_their_conversion(source, message):
    with pytest.raises(bvc.DataError, match=message):
        bvc.genomic_matrix(source)


def triplets(matrix, name="value", both=False):
    values = matrix.to_numpy()
    rows, columns = np.nonzero((np.abs(values) > 1e-9) & (both | np.tri(len(values), dtype=bool)))
    return pd.DataFrame({"i": matrix.index[rows], "j": matrix.index[columns], name: values[rows, columns]})


def inverted(matrix):
    return pd.DataFrame(np.linalg.inv(matrix), matrix.index, matrix.columns)


def matrix_of(source):
    known = read_relations({"id": source})["id"].known
    return pd.DataFrame(known.values, *[known.labels.texts.astype(int)] * 2).sort_index().sort_index(axis=1)


BLENDED = G + 0.01 * np.eye(150)
UNRELATED = pd.DataFrame(np.cov(np.random.default_rng(0).normal(size=(150, 900))), G.index, G.columns)
LISTS = {
    "a triangle": lambda K: bare(triplets(K)),
    "both, with names": lambda K: text(triplets(K, both=True)),
    "row numbers": lambda K: text(triplets(K), index=True),
    "frame": lambda K: triplets(K).iloc[::-1],
    "stacked": lambda K: K.stack().to_frame("value"),
    "named inverse": lambda K: triplets(inverted(K), "Ainv"),
}


@pytest.mark.parametrize("name", LISTS)
def test_a_list_of_entries_is_the_matrix(name):
    for matrix in (A, BLENDED):
        assert_allclose(matrix_of(LISTS[name](matrix)), matrix, atol=1e-7)


def test_an_inverse_is_never_taken_for_the_matrix():
    assert_allclose(matrix_of(bare(triplets(G))), G, atol=1e-8)
    assert_allclose(matrix_of(bare(triplets(inverted(A)))), A, atol=1e-7)
    assert_allclose(matrix_of(bare(triplets(inverted(BLENDED)))), BLENDED, atol=1e-7)
    assert_allclose(matrix_of(inverted(A).rename_axis("inverse")), A, atol=1e-7)
    assert_allclose(matrix_of(triplets(inverted(A), "covariance")), inverted(A), atol=1e-8)
    for source in (inverted(A), inverted(BLENDED), triplets(inverted(UNRELATED))):
        with pytest.raises(bvc.DataError, match=r'may be the inverse.*"inverse" or "covariance"'):
            matrix_of(source)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 1 1\n2 1 .5\n2 2 1\n1 2 .4\n", "not symmetric"),
        ("1 1 1\n2 1 .5\n2 2 1\n2 1 .4\n", "two different values for 2 and 1"),
        ("2 1 .5\n3 1 .5\n3 2 .25\n", "lacks the diagonal"),
        ("1 1 90 1.1\n2 1 90 .5\n2 2 90 .9\n", "GCTA"),
    ],
)
def test_a_bad_list_is_refused(content, message):
    with pytest.raises(bvc.DataError, match=message):
        matrix_of(io.StringIO(content))


def test_a_square_matrix_needs_no_header_but_it_needs_labels():
    for source in (bare(G), pd.DataFrame(G.to_numpy())):
        with pytest.raises(bvc.DataError, match="never matched by position"):
            matrix_of(source)
    for matrix in (G, G.iloc[:20, :20], A.iloc[:120, :120]):
        assert_allclose(matrix_of(bare(matrix, index=True)), matrix, atol=1e-12)


def test_the_command_line_gives_the_clean_heritabilities(tmp_path, capsys):
    def heritability(records, flag, content, *more):
        (tmp_path / "given").write_text(content.getvalue())
        arguments = [str(FOLDER / records), "y ~ (1|id)", "--genotype", "id", "--json", "--draws", "100"]
        assert main(["heritability", *arguments, flag, f"id={tmp_path / 'given'}", *more]) == 0
        return round(json.loads(capsys.readouterr().out)["table"][0]["estimate"], 3)

    assert heritability("m_records.csv", "--markers", text(raw(CALLS), sep=" ")) == 0.303
    assert heritability("m_records.csv", "--markers", bare(strings(CALLS))) == 0.303
    assert heritability("m_records.csv", "--related", bare(triplets(G))) == 0.303
    codes, columns = "missing=7001,7002", "columns=column_1,column_2,column_3"
    assert (
        heritability("p_records.csv", "--related", bare(coded(7001, 7002)), "--related-read", codes) == 0.351
    )
    assert (
        heritability("p_records.csv", "--related", bare(renumbered(SHUFFLED)), "--related-read", columns)
        == 0.351
    )
