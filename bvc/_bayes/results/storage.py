"""A posterior as a netCDF file. docs/saved-files.md specifies the format."""

from __future__ import annotations

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from bvc._bayes.results.backing import Backing, Stored
from bvc._bayes.results.composition_notes import as_notes, from_notes
from bvc._bayes.results.outcome import Outcome, dataset, effect_names
from bvc._bayes.samplers.draws import Effects
from bvc._support import errors as _errors
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, BvcWarning, DataError
from bvc._support.file_kinds import FORMAT_ATTRIBUTE, HDF5_SIGNATURE
from bvc._support.files import check_writable, write_file
from bvc._support.parameters import Parameters
from bvc._support.quantities import Quantities
from bvc._version import __version__

FORMAT_VERSION = 2
_OWN_GROUP = "bvc"
_CAUTIONS = (_errors.DataWarning, _errors.EstimateWarning, _errors.ConvergenceWarning)


def write(path: str | os.PathLike[str], outcome: Outcome, backing: Backing, groups: dict[str, Any]) -> None:
    """Write ArviZ's groups, and one of our own with what they lack."""
    import xarray

    check_writable(path, backing.input_files, "saved posterior")
    effects, terms = backing.effects, outcome.quantities.terms
    notes = {
        "settings": outcome.settings,
        "components": outcome.quantities.components,
        "coefficients": outcome.coefficients,
        "description": backing.description,
        "levels": backing.levels,
        "effect_stride": effects.stride,
        "warnings": [[type(caution).__name__, str(caution)] for caution in outcome.cautions],
    }
    # A model that format 1 can hold is saved in it, so that earlier releases still open the file.
    version = 2 if outcome.composition or outcome.has_offset else 1
    if version == 2:
        notes |= {
            "has_offset": outcome.has_offset,
            "has_ratio_moments": outcome.has_ratio_moments,
            "composition": outcome.composition and as_notes(outcome.composition),
        }
    arrays: dict[str, tuple[tuple[str, ...], Array]] = {
        "notes": (("byte",), np.frombuffer(json.dumps(notes).encode(), dtype=np.uint8)),
        "moment_limits": (("limit",), np.concatenate([outcome.limits, outcome.coefficient_limits])),
        "effect_moments": (("moment", "effect"), np.array([effects.mean, effects.sd])),
    }
    if outcome.composition:
        arrays["parameters"] = (("chain", "every_draw", "parameter"), outcome.variances)
    else:
        arrays["total_weights"] = (("component",), outcome.quantities.weights)
        arrays["icc_weights"] = (("term", "component"), outcome.quantities.covariances)
    if outcome.quantities.link:
        arrays["response_scale"] = (("chain", "every_draw", "share_or_icc"), backing.response_draws(None))
    if backing.diagonals:
        arrays["relationship_diagonals"] = (("effect",), np.concatenate(list(backing.diagonals.values())))
    if terms and effects.stride and effect_names(terms[0])[0] not in groups["posterior"]:
        arrays["effect_draws"] = (("chain", "draw", "effect"), effects.draws)
    own = dataset(arrays, {}).drop_vars(["byte", "effect"])
    tree = xarray.DataTree.from_dict({**groups, _OWN_GROUP: own})
    tree.attrs = {FORMAT_ATTRIBUTE: version, "bvc_version": __version__}
    # A checksum makes damage to the draws an error on reading, not a wrong number.
    encoding = {
        f"/{name}": {
            key: {"fletcher32": True} for key, values in group.data_vars.items() if _is_numeric(values)
        }
        for name, group in {**groups, _OWN_GROUP: own}.items()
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
    import xarray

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
        with xarray.open_datatree(content, engine="h5netcdf") as tree:
            _check_version(path, tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        return _from_groups(groups)
    except BvcError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise DataError(
            f"{path} is truncated or damaged, and cannot be read. Copy or save it again."
        ) from error


def _check_version(path: object, attrs: dict[str, Any]) -> None:
    if FORMAT_ATTRIBUTE not in attrs:
        raise DataError(f"{path} is a netCDF file, but bvc did not write it. Open it with arviz.from_netcdf.")
    if int(attrs[FORMAT_ATTRIBUTE]) > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {attrs[FORMAT_ATTRIBUTE]}, from a newer bvc; this bvc "
            f"({__version__}) reads up to version {FORMAT_VERSION}. Upgrade bvc."
        )


def _from_groups(groups: dict[str, Any]) -> tuple[Outcome, Stored]:
    own, posterior = groups.pop(_OWN_GROUP), groups["posterior"]
    notes = json.loads(own["notes"].to_numpy().tobytes())
    composition = from_notes(notes["composition"]) if notes.get("composition") else None
    if composition:
        quantities: Quantities = composition.quantities()
        variances = own["parameters"].to_numpy()
    else:
        weights = own["total_weights"].to_numpy(), own["icc_weights"].to_numpy()
        quantities = Quantities(Parameters.named(tuple(notes["components"])), *weights)
        variances = posterior["variance"].to_numpy()
    kinds = {kind.__name__: kind for kind in _CAUTIONS}
    limits = own["moment_limits"].to_numpy()
    outcome = Outcome(
        quantities=quantities,
        variances=variances,
        beta=posterior["beta"].to_numpy() if notes["coefficients"] else variances[..., :0],
        coefficients=tuple(notes["coefficients"]),
        limits=limits[: len(quantities.parameters)],
        coefficient_limits=limits[len(quantities.parameters) :],
        settings=notes["settings"],
        cautions=tuple(kinds.get(kind, BvcWarning)(text) for kind, text in notes["warnings"]),
        composition=composition,
        has_offset=notes.get("has_offset", False),
        has_ratio_moments=notes.get("has_ratio_moments", True),
    )
    mean, sd = own["effect_moments"].to_numpy()
    if "effect_draws" in own:
        draws = own["effect_draws"].to_numpy()
    elif notes["effect_stride"] and quantities.terms:
        draws = np.concatenate([posterior[effect_names(term)[0]] for term in quantities.terms], axis=-1)
    else:
        draws = np.empty((len(variances), 0, len(mean)))
    description = [(heading, text) for heading, text in notes["description"]]
    levels, diagonals = notes["levels"], {}
    if "relationship_diagonals" in own:
        ends = np.cumsum(list(map(len, levels.values())))[:-1]
        diagonals = dict(zip(levels, np.split(own["relationship_diagonals"].to_numpy(), ends), strict=True))
    effects = Effects(draws, notes["effect_stride"], mean, sd)
    on_response_scale = own["response_scale"].to_numpy() if quantities.link else None
    return outcome, Stored(description, levels, effects, groups, diagonals, on_response_scale)
