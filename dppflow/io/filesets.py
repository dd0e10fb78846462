"""Several files as one matrix: a list of paths or a pattern, as with a file a chromosome."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.labels import listing, natural_order
from dppflow.io.matching.alignment import Rows, match_samples
from dppflow.io.missing import masked, scaled
from dppflow.io.options import filesystem, is_remote, locate
from dppflow.io.selection import take_rows
from dppflow.io.sites import Sites, joined
from dppflow.io.spool import MISSING, narrowed
from dppflow.io.table import Cube

_COMPANION = re.compile(  # what a pattern such as chr* also finds
    r".*\.(bim|fam|pvar|psam|samples?|map|tfam|legend|log|nosex|hdr|json|tbi|csi|bgi|pgi|md5)(\.gz|\.zst)?",
    re.IGNORECASE,
)


def locations_of(source: Any, name: str) -> list[str] | None:
    """The files that a path, a pattern or a list of those names. None for any other source."""
    if isinstance(source, str | os.PathLike):
        return _expanded(locate(source), name)
    listed = isinstance(source, np.ndarray | pd.Series | pd.Index) and source.ndim == 1
    if not (listed or isinstance(source, list | tuple)):
        return None
    if not len(source) or not all(map(_is_path, source)):
        return None
    locations = [each for path in source for each in _expanded(locate(path), name)]
    repeated = pd.Index(locations)[pd.Index(locations).duplicated()]
    if len(repeated):
        raise DataError(f"{name} names {listing(repeated)} twice. Name each file once.")
    return _without_companions(locations)  # a shell expands a pattern itself


def _without_companions(locations: list[str]) -> list[str]:
    """The files that hold values. Companions alone stand for their sets."""
    return [each for each in locations if not _COMPANION.fullmatch(each)] or locations


def _is_path(each: Any) -> bool:
    """A list of text may also be one of numbers, or of classes."""
    if isinstance(each, str):
        return bool(re.search(r"\.[A-Za-z]\w*$|[/*]\w", each)) or os.path.exists(f"{each}.bed")  # noqa: PTH110
    return isinstance(each, os.PathLike)


def _expanded(location: str, name: str) -> list[str]:
    """A pattern's files, with numbers in their order: chr2 comes before chr10."""
    if not glob.has_magic(location) or location.startswith("http"):
        return [location]
    system, path = filesystem(location)
    if system.exists(path) or system.exists(f"{path}.bed"):
        return [location]
    if is_remote(location):
        found = [system.unstrip_protocol(each) for each in system.glob(path)]
    else:
        found = glob.glob(_with_folders_escaped(location), recursive=True)  # noqa: PTH207
    if not found:
        raise DataError(f"{name} does not exist: no file matches {location}.")
    return sorted(_without_companions(found), key=natural_order)


def _with_folders_escaped(location: str) -> str:
    """A folder that exists is meant as it is spelled, even with brackets in its name."""
    folder = location
    while not os.path.isdir(folder):  # noqa: PTH112
        folder = os.path.dirname(folder)  # noqa: PTH120
    return glob.escape(folder) + location[len(folder) :]


def side_by_side(cubes: Sequence[Cube], names: Sequence[str]) -> Cube:
    """Join matrices of the same samples, in the first one's order of them."""
    for cube, name in zip(cubes, names, strict=True):
        if cube.values.ndim != 2:
            raise DataError(f"{name} is no matrix, so it cannot be joined with the other files.")
    axis = _shared_axis(cubes)
    parts = [
        cube.with_first(axis if cube.sample_axis is None else cube.sample_axis) for cube in cubes
    ]
    rows = [
        Rows(name, len(part.values), part.labels[0] if part.people is None else part.people, False)
        for part, name in zip(parts, names, strict=True)
    ]
    notes = [note for part in parts for note in part.notes]
    for at, part in enumerate(parts[1:], 1):
        match = match_samples(rows[0], rows[at], join=None)
        notes += match.notes
        if match.positions is not None:
            sexes = None if part.sexes is None else part.sexes[match.positions]
            parts[at] = replace(part, values=take_rows(part.values, match.positions), sexes=sexes)
    if len({part.founders for part in parts}) > 1:
        raise DataError(f"{listing(names)} do not have the same founders. Give each all of them.")
    if len({part.sites.ploidy for part in parts if part.sites}) > 1:
        parts = list(map(_as_diploid, parts))
    values, missing = _concatenated(parts)
    labels = [each for part in parts if (each := part.labels[1]) is not None]
    columns = labels[0].append(labels[1:]) if len(labels) == len(parts) else None
    sites = [part.sites for part in parts if part.sites is not None]
    if 0 < len(sites) < len(parts):
        notes.append(f"Not all of {listing(names)} have positions, so none are used.")
    if columns is not None and _repeat(labels, [part.sites for part in parts]):
        notes.append(f"Some of {listing(names)} have the same columns, which are now there twice.")
    whole = replace(
        parts[0],
        values=values,
        labels=(parts[0].labels[0], columns),
        missing=missing,
        notes=tuple(dict.fromkeys(notes)),
        sites=joined(sites) if len(sites) == len(parts) else None,
        codes_known=all(part.codes_known for part in parts),
        copies=None,
        sexes=next((part.sexes for part in parts if part.sexes is not None), None),
    )
    return whole.with_first(axis) if cubes[0].sample_axis is None else whole


def _repeat(labels: Sequence[pd.Index], sites: Sequence[Sites | None]) -> bool:
    """Whether two files list the same columns, as one set of genotypes in two formats does."""
    keys = [
        (*names[:100], None if places is None else places.chromosome[0])
        for names, places in zip(labels, sites, strict=True)
    ]
    return len(set(keys)) < len(keys)


def _shared_axis(cubes: Sequence[Cube]) -> int:
    """The axis that the files have in common: the rows, unless only the columns' labels agree."""

    def agree(axis: int) -> bool:
        first, last = cubes[0].labels[axis], cubes[-1].labels[axis]
        return first is not None and last is not None and bool(first.isin(last).mean() > 0.5)

    return int(cubes[0].labels[0] is not None and not agree(0) and agree(1))


def _concatenated(parts: Sequence[Cube]) -> tuple[Any, int | None]:
    """Calls stay a byte each, though a small file is read as floats and a whole one has no code."""
    if any(part.values.dtype == np.int8 for part in parts):
        parts = list(map(_as_calls, parts))
    arrays, codes = [part.values for part in parts], {part.missing for part in parts}
    missing = min((code for code in codes if code is not None), default=None)
    alike = len({array.dtype for array in arrays}) == 1
    if alike and len(codes) > 1 and all(part.codes_known for part in parts):
        arrays = [
            part.values
            if part.missing is None
            else masked(part.values, missing, (part.missing,))[0]
            for part in parts
        ]
    elif not alike or len(codes) > 1:
        arrays, missing = [scaled(part.values, part.missing) for part in parts], None
    if all(isinstance(array, np.ndarray) for array in arrays):
        return np.hstack(arrays), missing
    import dask.array as da

    return da.concatenate([da.asarray(array) for array in arrays], axis=1), missing


def _as_calls(part: Cube) -> Cube:
    if not isinstance(part.values, np.ndarray) or part.values.dtype.kind != "f":
        return part
    values = narrowed(part.values, np.isnan(part.values))
    return replace(part, values=values, missing=MISSING) if values.dtype == np.int8 else part


def _as_diploid(part: Cube) -> Cube:
    if part.sites is None or part.sites.ploidy > 1:
        return part
    return replace(part, values=scaled(part.values, part.missing, 2), missing=None)
