"""Sites and people among the coordinates of a labelled matrix, as pandas-plink's has them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.io.annotations import sites_from
from dppflow.io.samples import people_of
from dppflow.io.stores.layout import dimensions
from dppflow.io.table import Cube

Beside = Callable[[str], Any]  # an array of the same dataset by its name, or None

# A store cannot always be listed, so these are asked for by name, in lower and in upper case.
_CHROMOSOME = ("chromosome", "chrom", "chr", "contig", "seqnames")
_PLACE = ("position", "pos", "bp", "start", "end", "strand")
_ALLELES = ("effect_allele", "other_allele", "counted", "ref", "alt", "a0", "a1", "a2")
_PEOPLE = (("fid", "iid"), ("sample_family_id", "sample_member_id"))


def with_coordinates(cube: Cube, beside: Beside) -> Cube:
    """Add what lies along one axis of a matrix, which also shows where its samples are."""
    if len(cube.dims) != 2 or not all(cube.dims) or cube.space is not None:
        return cube
    if cube.sites is None and (chromosome := _found(beside, _CHROMOSOME)):
        found = chromosome | _found(beside, _PLACE + _ALLELES)
        for axis, dim in enumerate(cube.dims):
            if (sites := sites_from(_along(found, dim))) is not None:
                cube = replace(cube, sites=sites, sample_axis=1 - axis)
    for keys in _PEOPLE if cube.people is None else ():
        found = _found(beside, keys)
        for axis, dim in enumerate(cube.dims):
            if len(ids := _along(found, dim)) == 2 and cube.sample_axis in (None, axis):
                return replace(cube, people=people_of(*ids.values()), sample_axis=axis)
    return cube


def _found(beside: Beside, names: Iterable[str]) -> dict[str, Any]:
    arrays = {key: beside(key) for name in names for key in (name, name.upper())}
    return {key: array for key, array in arrays.items() if array is not None}


def _along(arrays: dict[str, Any], dim: str | None) -> dict[str, np.ndarray]:
    return {key: np.asarray(each[:]) for key, each in arrays.items() if dimensions(each) == (dim,)}
