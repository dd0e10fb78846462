"""sgkit's genotypes, which are VCF Zarr: calls become dosages, and negative codes are missing."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.io.labels import as_text
from dppflow.io.memory.coordinates import Beside
from dppflow.io.packing import unpack
from dppflow.io.samples import split_joined
from dppflow.io.sites import Sites, variant_labels
from dppflow.io.table import Cube

DOSAGES = ("call_dosage", "call_DS", "call_genotype")  # best first


def as_dosages(cube: Cube, variable: object, beside: Beside) -> Cube:
    """Samples and variants from one of sgkit's arrays. Any other is returned as it is."""
    counts = variable in DOSAGES or cube.dims[2:] == ("ploidy",)
    calls = cube.values
    haploid = calls.shape[2:] == (1,)
    cube = _counted(cube, variable)
    if len(cube.dims) != 2 or set(cube.dims) != {"variants", "samples"}:
        return cube
    axis = cube.dims.index("samples")
    samples, ids = cube.labels[axis], cube.labels[1 - axis]
    if counts and samples is not None and beside("sample_family_id") is None:
        cube = replace(cube, sample_axis=axis, people=split_joined(samples))
    contig, names, position, alleles = (
        None if (found := beside(key)) is None else np.asarray(found[:])
        for key in ("variant_contig", "contig_id", "variant_position", "variant_allele")
    )
    if contig is None or position is None:
        return cube
    chromosome = np.full(len(contig), "") if names is None else names[contig]
    effect = other = None
    if alleles is not None and counts:
        other, *rest = (as_text(column.tolist()) for column in alleles.T)
        effect = [",".join(filter(None, each)) for each in zip(*rest, strict=True)] or None
    ids = variant_labels(["."] * len(contig) if ids is None else ids, chromosome, position)
    labels = (samples, ids.rename("variants"))[:: -1 if axis else 1]
    sites = replace(Sites.of(chromosome, position, effect, other), ploidy=1 if haploid else 2)
    if calls.ndim == 3 and calls.shape[2] > 1 and effect is not None:
        cube = replace(cube, values=_counts(calls, doubled=True), copies=cube.values)
    return replace(cube, labels=labels, sample_axis=axis, sites=sites)


def _counted(cube: Cube, variable: object) -> Cube:
    values = cube.values
    if cube.dims == ("variants", "samples", "ploidy"):
        values = _counts(values, doubled=False)
        labels, dims = cube.labels[:2], cube.dims[:2]
        return Cube(values, labels, dims, -1, sample_axis=1, notes=cube.notes, codes_known=True)
    if variable in DOSAGES and cube.missing is None and values.dtype.kind in "if":
        codes = [-1, -2] if values.dtype.kind == "f" else -1
        values, missing = unpack(values, {"missing_value": codes})
        return replace(cube, values=values, missing=missing, codes_known=True)
    return cube


def _counts(calls: Any, *, doubled: bool) -> Any:
    if isinstance(calls, np.ndarray):
        return _count_alleles(calls, doubled)
    return calls.rechunk({2: -1}).map_blocks(_count_alleles, doubled, drop_axis=2, dtype=np.int8)


def _count_alleles(calls: np.ndarray, doubled: bool) -> np.ndarray:
    """Count the alleles other than the reference. −1 is an unknown allele, and −2 is padding.

    A haploid call among diploid ones is ``doubled``, as it is in every file of genotypes.
    """
    unknown = ((calls == -1) | np.isnan(calls)).any(axis=2) | (calls == -2).all(axis=2)
    haploid = doubled and (calls[..., 1:] == -2).all(axis=2)
    return np.where(unknown, -1, (calls > 0).sum(axis=2) << haploid).astype(np.int8)
