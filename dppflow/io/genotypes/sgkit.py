"""sgkit's genotypes: calls become dosages, and its negative codes become gaps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.io.labels import as_text
from dppflow.io.packing import unpack
from dppflow.io.sites import Sites
from dppflow.io.table import Cube

Beside = Callable[[str], Any]  # an array of the same dataset by its name, or None

DOSAGES = ("call_dosage", "call_DS", "call_genotype")  # best first


def as_dosages(cube: Cube, variable: object, beside: Beside) -> Cube:
    """Samples and variants from one of sgkit's arrays. Any other is returned as it is."""
    cube = _counted(cube, variable)
    if set(cube.dims) != {"variants", "samples"} or len(cube.dims) != 2:
        return cube
    contig, names, position, alleles = (
        None if (found := beside(key)) is None else np.asarray(found[:])
        for key in ("variant_contig", "contig_id", "variant_position", "variant_allele")
    )
    if contig is None or position is None:
        return cube
    chromosome = np.full(len(contig), "") if names is None else names[contig]
    effect = other = None
    if alleles is not None and variable in DOSAGES:
        other, *rest = (as_text(column.tolist()) for column in alleles.T)
        effect = [",".join(filter(None, each)) for each in zip(*rest, strict=True)]
    sites = Sites.of(chromosome, position, effect, other)
    return replace(cube, sample_axis=cube.dims.index("samples"), sites=sites)


def _counted(cube: Cube, variable: object) -> Cube:
    values = cube.values
    if cube.dims == ("variants", "samples", "ploidy"):
        if isinstance(values, np.ndarray):
            values = _count_alleles(values)
        else:
            values = values.rechunk({2: -1}).map_blocks(_count_alleles, drop_axis=2, dtype=np.int8)
        return Cube(values, cube.labels[:2], cube.dims[:2], -1, sample_axis=1, notes=cube.notes)
    if variable in DOSAGES and cube.missing is None and values.dtype.kind in "if":
        codes = [-1, -2] if values.dtype.kind == "f" else -1
        values, missing = unpack(values, {"missing_value": codes})
        return replace(cube, values=values, missing=missing)
    return cube


def _count_alleles(calls: np.ndarray) -> np.ndarray:
    """Count the alleles other than the reference. −1 is an unknown allele, and −2 is padding."""
    unknown = ((calls == -1) | np.isnan(calls)).any(axis=2) | (calls == -2).all(axis=2)
    return np.where(unknown, -1, (calls > 0).sum(axis=2)).astype(np.int8)
