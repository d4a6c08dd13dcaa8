"""A posterior as a netCDF file. docs/saved-files.md specifies the format."""

from __future__ import annotations

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from bvc._bayes.results import translation
from bvc._bayes.results.backing import Backing, Stored
from bvc._bayes.results.migrations import migrated
from bvc._bayes.results.outcome import Outcome, dataset
from bvc._bayes.results.schema import DIMENSIONS, FORMAT_VERSION, GROUP, Contents
from bvc._support.errors import BvcError, DataError, listing
from bvc._support.file_kinds import FORMAT_ATTRIBUTE, HDF5_SIGNATURE
from bvc._support.files import check_writable, write_file
from bvc._version import __version__


def write(path: str | os.PathLike[str], outcome: Outcome, backing: Backing, groups: dict[str, Any]) -> None:
    """Write ArviZ's groups, and one of our own with what they lack."""
    import xarray

    check_writable(path, backing.input_files, "saved posterior")
    notes, arrays, _ = translation.to_contents(outcome, backing, groups)
    variables = {name: (DIMENSIONS[name], values) for name, values in arrays.items()}
    variables["notes"] = (("byte",), np.frombuffer(json.dumps(notes).encode(), dtype=np.uint8))
    groups = {**groups, GROUP: dataset(variables, {}).drop_vars(["byte", "effect"])}
    tree = xarray.DataTree.from_dict(groups)
    tree.attrs = {FORMAT_ATTRIBUTE: FORMAT_VERSION, "bvc_version": __version__}
    # A checksum makes damage to the draws an error on reading, not a wrong number.
    encoding = {
        f"/{name}": {
            key: {"fletcher32": True} for key, values in group.data_vars.items() if _is_numeric(values)
        }
        for name, group in groups.items()
    }
    # HDF5 crashes when a disk fills up, so it only ever writes to memory.
    content = io.BytesIO()
    try:
        tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    except (TypeError, ValueError) as error:
        raise BvcError(f"Cannot write {path}: netCDF does not take something in idata ({error}).") from error
    write_file(path, content.getvalue())


def _is_numeric(values: Any) -> bool:
    return bool(values.dtype.kind in "fiu" and values.ndim and values.size)


def read(path: str | os.PathLike[str]) -> tuple[Outcome, Stored]:
    """Read a file whole, and close it. Nothing in it is executed or unpickled."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the path of a saved posterior, not {path!r}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            if not HDF5_SIGNATURE.startswith(start := file.read(8)):
                raise DataError(f"{path} is not a netCDF-4 file, so Posterior.save did not write it.")
            # By its path, xarray would take a handle from its cache, which may be to a file since replaced.
            content = io.BytesIO(start + file.read())
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from None
    try:
        contents = _contents(path, content)
        if lacking := translation.unsupported(contents.notes):
            raise DataError(
                f"{path} is from a newer bvc; this bvc ({__version__}) does not know {listing(lacking)}. "
                "Upgrade bvc."
            )
        return translation.from_contents(contents)
    except BvcError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise DataError(
            f"{path} is truncated or damaged, and cannot be read. Copy or save it again."
        ) from error


def _contents(path: object, content: io.BytesIO) -> Contents:
    import xarray

    with xarray.open_datatree(content, engine="h5netcdf") as tree:
        version = _version(path, tree.attrs)
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    arrays = {name: values.to_numpy() for name, values in groups.pop(GROUP).items()}
    return migrated(version, json.loads(arrays.pop("notes").tobytes()), arrays, groups)


def _version(path: object, attrs: dict[str, Any]) -> int:
    if FORMAT_ATTRIBUTE not in attrs:
        raise DataError(f"{path} is a netCDF file, but bvc did not write it. Open it with arviz.from_netcdf.")
    if int(attrs[FORMAT_ATTRIBUTE]) > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {attrs[FORMAT_ATTRIBUTE]}, from a newer bvc; this bvc "
            f"({__version__}) reads up to version {FORMAT_VERSION}. Upgrade bvc."
        )
    return int(attrs[FORMAT_ATTRIBUTE])
