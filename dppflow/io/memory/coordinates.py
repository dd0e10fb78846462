"""Sites and people among the coordinates of a labelled matrix, as pandas-plink's has them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.io.annotations import sites_from
from dppflow.io.founders import founder_axes
from dppflow.io.labels import as_text
from dppflow.io.samples import made_up, people_of
from dppflow.io.sex import PLINK, RQTL, sexes_of
from dppflow.io.stores.layout import dimensions
from dppflow.io.table import Cube

Beside = Callable[[str], Any]  # an array of the same dataset by its name, or None

# A store cannot always be listed, so these are asked for by name, in lower and in upper case.
_CHROMOSOME = ("chromosome", "chrom", "chr", "contig", "seqnames")
_PLACE = ("position", "pos", "bp", "mb", "start", "end", "strand")
_ALLELES = ("effect_allele", "other_allele", "counted", "ref", "alt", "a0", "a1", "a2")
_IDS = ("snp", "rsid", "variant_id")
_PEOPLE = (("fid", "iid"), ("sample_family_id", "sample_member_id"))


def with_coordinates(cube: Cube, beside: Beside) -> Cube:
    """Add what lies along one axis of a matrix, which also shows where its samples are."""
    axes = (0, 1) if len(cube.dims) == 2 else (founder_axes(cube.dims) or ())[:2]
    if not axes or not all(cube.dims) or cube.space is not None:
        return cube
    for axis, other in (axes, axes[::-1]):
        cube = _with_axis(cube, axis, other, beside)
    return cube


def _with_axis(cube: Cube, axis: int, other: int, beside: Beside) -> Cube:
    def along(*names: str) -> dict[str, np.ndarray]:
        arrays = {key: beside(key) for name in names for key in (name, name.upper())}
        return {
            key: np.asarray(each[:])
            for key, each in arrays.items()
            if each is not None and dimensions(each) == (cube.dims[axis],)
        }

    if cube.sites is None and (chromosome := along(*_CHROMOSOME)):
        unplaced = {"position": np.full(cube.values.shape[axis], np.nan)}
        found = chromosome | along(*_PLACE, *_ALLELES)
        if (sites := sites_from(found) or sites_from(chromosome | unplaced)) is not None:
            cube = replace(cube, sites=sites, sample_axis=other)
    labels = cube.labels[axis]
    if labels is not None and made_up(labels) and (ids := along(*_IDS)):
        labels = as_text(next(iter(ids.values())).tolist()).rename(labels.name)
        cube = replace(cube, labels=(*cube.labels[:axis], labels, *cube.labels[axis + 1 :]))
    if cube.sample_axis not in (None, axis):
        return cube
    for keys in _PEOPLE if cube.people is None else ():
        if len(ids := along(*keys)) == 2:
            cube = replace(cube, people=people_of(*ids.values()), sample_axis=axis)
    for sex in along("sex", "gender").values() if cube.sexes is None else ():
        codes = PLINK if cube.people is not None or "2" in as_text(sex.tolist()) else RQTL
        cube = replace(cube, sexes=sexes_of(sex.tolist(), codes))
    return cube
