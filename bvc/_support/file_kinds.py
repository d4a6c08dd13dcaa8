"""Recognise the files that bvc writes. The format is not enough: a user's data are CSV or netCDF too."""

from __future__ import annotations

import re
from typing import BinaryIO, Literal

FileKind = Literal["saved posterior", "report", "table of results", "plot"]

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
FORMAT_ATTRIBUTE = "bvc_format_version"
PLOT_CREATOR = "Drawn by bvc"

_START = 65_536  # bytes
_REPORT = re.compile(
    rb'<!DOCTYPE html>\n<html lang="en">\n<head>\n(<meta .*\n)*'
    rb"""<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:;"""
)
# CSV has no place for a mark. Ours has a byte-order mark, bare line feeds, and one of these rows of names.
_TABLE = re.compile(
    rb"\xef\xbb\xbf(source,df,ss,ms,F,df_denominator|term,level,estimate"
    rb"|(.*,)?quantity,component,(method,)?estimate,lower,upper"
    rb"|.*,estimate,lower,upper,posterior,posterior_lower,posterior_upper"
    rb"|question,(prior,probability|asks,verdict|term,limit|estimate,lower,upper,level)"
    rb"|quantity,component,verdict,shift|(prior,)?name,kind,p,side|prior_scale,log,value|left_out,elpd"
    rb"|level,(rows,p_mean|question,probability))[^\r\n]*\n"
)
# As matplotlib starts a PNG, an SVG and a PDF. A document that includes the plot starts otherwise.
_PLOT = re.compile(rb"\x89PNG|<\?xml [^>]*>\s*<!DOCTYPE svg|%PDF-1\.\d\n%\xac\xdc \xab\xba")


def kind_of(file: BinaryIO) -> FileKind | None:
    """Which of bvc's outputs this is, if any."""
    start = file.read(_START)
    if start.startswith(HDF5_SIGNATURE):
        return "saved posterior" if _has_format_attribute(file) else None
    if _REPORT.match(start):
        return "report" if b"Data (SHA-256)" in start + file.read() else None
    if _PLOT.match(start):
        return "plot" if PLOT_CREATOR.encode() in start + file.read() else None
    return "table of results" if _TABLE.match(start) else None


def _has_format_attribute(file: BinaryIO) -> bool:
    import h5py

    try:
        with h5py.File(file, "r") as root:
            return FORMAT_ATTRIBUTE in root.attrs
    except (OSError, RuntimeError, KeyError):  # damaged, so that nothing shows whose it is
        return False
