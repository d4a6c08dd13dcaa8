"""The genotype files of breeders' programs that are no tables of numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bvc._support.errors import DataError

_RAW = "--recode A --out markers`, and give markers.raw"
_NOT_READ = {
    rb"##fileformat=VCF|#CHROM\s+POS\s+ID\s+REF": ("VCF", f"`plink --vcf FILE --double-id {_RAW}"),
    rb"BCF\x02": ("BCF", f"`plink --bcf FILE --double-id {_RAW}"),
    rb"\x6c\x1b[\x00\x01]": ("PLINK's binary .bed", f"`plink --bfile NAME {_RAW}"),
    rb"\x6c\x1b[\x02-\x11]": (
        "PLINK 2's binary .pgen",
        "`plink2 --pfile NAME --export A --out markers`, and give markers.raw",
    ),
    rb'(?i)"?rs[#.]?"?[\s,;]+"?alleles"?[\s,;]+"?chrom"?[\s,;]+"?pos"?[\s,;]+"?strand': (
        "HapMap",
        "TASSEL's `run_pipeline.pl -h FILE -export markers -exportType VCF`, then "
        f"`plink --vcf markers.vcf --double-id {_RAW}",
    ),
    rb"(?:\S+[ \t]+){4}[012][ \t]+\S+(?:[ \t]+0)*(?:[ \t]+[ABCGT])(?:[ \t]+[ABCGT0]){19}": (
        "PLINK's .ped, with alleles as letters",
        f"`plink --file NAME {_RAW}",
    ),
}
# One digit for each marker, or a dosage with two decimals.
_STRING = r"(?:[0-59]{8,}|(?:\d\.\d\d){4,})"
_LINE_OF_STRING = re.compile(rf"[ \t]*\S+?[ \t,;]+(?:\d+[ \t]+)?{_STRING}[ \t\r]*".encode())
_MISSING_DIGITS = (5, 9)


def refuse_genotype_formats(head: bytes) -> None:
    """Name the format that a file or a table starts like, and its conversion."""
    for signature, (name, conversion) in _NOT_READ.items():
        if re.match(signature, head[:4096]):
            raise DataError(
                f"These genotypes are in the format {name}, which bvc does not read. Convert them to counts "
                f"of an allele with {conversion} to bvc.genomic_matrix (--markers)."
            )


def file_of_strings(content: bytes) -> pd.DataFrame | None:
    """The calls of BLUPF90's SNP file, whose lines have an ID and one word with all its calls; or None."""
    starts = content.lstrip(b"\r\n").split(b"\n", 2)[:2]
    if len(starts) < 2 or not _LINE_OF_STRING.fullmatch(starts[1]):
        return None
    lines = content.decode(errors="replace").replace(",", " ").replace(";", " ").splitlines()
    rows = [words for words in map(str.split, lines) if words][not _LINE_OF_STRING.fullmatch(starts[0]) :]
    # FImpute has the chip's number between the two. Long IDs of parents are no calls.
    if len(rows[0][-1]) < 20 and not (
        len(rows[0]) == 2 and set("".join(words[-1] for words in rows)) <= set("0125")
    ):
        return None
    return calls_of_strings([words[0] for words in rows], [words[-1] for words in rows])


def table_of_strings(table: pd.DataFrame) -> pd.DataFrame:
    """The same from a table, whose index has the IDs. Any other table is left as it is."""
    if table.shape[1] > 2:
        return table
    strings = table.iloc[:, -1]
    if strings.dtype.kind in "iuf" or isinstance(strings.iloc[0], int):
        if max(map(abs, strings)) < 1e7:
            return table
        raise DataError(
            "The strings of marker calls were loaded as numbers, which loses digits. Load them with "
            "dtype=str, or give the path of the file."
        )
    texts = [str(text).strip() for text in strings]
    return calls_of_strings(table.index, texts) if re.fullmatch(_STRING, texts[0]) else table


def calls_of_strings(ids: Sequence[object] | pd.Index, strings: Sequence[str]) -> pd.DataFrame:
    """A column for each marker, with NaN for a missing call."""
    for label, text in zip(ids, strings, strict=True):
        if len(text) != len(strings[0]) or not re.fullmatch(r"[0-9.]+", text):
            raise DataError(
                f"The string of calls of {label} has {len(text):,} characters, and must be "
                f"{len(strings[0]):,} digits like the first. Give every individual the same markers, with 5 "
                "for a missing call."
            )
    digits = np.frombuffer("".join(strings).encode(), np.uint8).reshape(len(strings), -1) - ord("0")
    if "." in strings[0]:
        calls = (digits[:, ::4] + digits[:, 2::4] / 10 + digits[:, 3::4] / 100).astype(float)
    else:
        calls = digits.astype(np.float32)
    calls[np.isin(calls, _MISSING_DIGITS)] = np.nan
    return pd.DataFrame(calls, pd.Index(ids, name="id"), pd.RangeIndex(1, calls.shape[1] + 1), copy=False)
