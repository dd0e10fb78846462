"""sgkit's genotypes, which are VCF Zarr: calls become dosages, and negative codes are missing."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dppflow.io.genotypes import doses
from dppflow.io.labels import as_text
from dppflow.io.lazy import BLOCK_CELLS
from dppflow.io.memory.coordinates import Beside
from dppflow.io.packing import unpack
from dppflow.io.samples import split_joined
from dppflow.io.sites import Sites, variant_labels
from dppflow.io.table import Cube

_FIELDS = {"call_DS": "DS", "call_HDS": "HDS", "call_GP": "GP", "call_genotype": "GT"}
DOSAGES = ("call_dosage", *_FIELDS)  # best first


def as_dosages(cube: Cube, variable: Any, beside: Beside, large: Beside, asked: bool) -> Cube:
    """Samples and variants from one of sgkit's arrays. Any other is returned as it is.

    ``large`` gives the values of an array beside it. Unless it was ``asked`` for, those fill gaps.
    """
    stored, field = cube.values, _FIELDS.get(variable)
    if cube.dims[2:] == ("ploidy",) and field is None:
        field = "GT"
    if cube.dims[:2] != ("variants", "samples") or stored.ndim > 3:
        field = None
    counts = field is not None or variable in DOSAGES
    if counts and field != "GT" and cube.missing is None and stored.dtype.kind in "if":
        codes = [-1, -2] if stored.dtype.kind == "f" else -1
        values, missing = unpack(stored, {"missing_value": codes})
        cube = replace(cube, values=values, missing=missing, codes_known=True)
    if field is None and (len(cube.dims) != 2 or set(cube.dims) != {"variants", "samples"}):
        return cube
    axis = cube.dims.index("samples")
    samples, ids = cube.labels[axis], cube.labels[1 - axis]
    contig, names, position, alleles = (
        None if (found := beside(key)) is None else np.asarray(found[:])
        for key in ("variant_contig", "contig_id", "variant_position", "variant_allele")
    )
    effect = other = None
    if alleles is not None and counts:
        other, *rest = (as_text(column.tolist()) for column in alleles.T)
        effect = [",".join(filter(None, each)) for each in zip(*rest, strict=True)] or None
    ploidy = 2
    if field is not None:
        arrays = {field: stored} | {
            each: found
            for key, each in _FIELDS.items()
            if field not in (each, "GT") and (each == "GT" or not asked)
            if (found := large(key)) is not None and found.shape[:2] == stored.shape[:2]
        }
        ploidy = arrays["GT"].shape[2] if "GT" in arrays else 2
        if field == "GT":
            once = _blockwise(partial(doses.count, doubled=False), [stored], np.int8)
            cube = Cube(once, (), (), -1, notes=cube.notes, codes_known=True)
            if ploidy > 1 and effect is not None and position is not None:
                cube = replace(cube, values=_blockwise(doses.count, [stored], np.int8), copies=once)
        else:
            values = _dosages(arrays, [field] if asked else list(arrays), contig, effect)
            values = values / 2 if ploidy == 1 else values
            cube = Cube(values, (), notes=cube.notes, codes_known=True)
        cube = replace(cube, labels=(ids, samples), dims=("variants", "samples"), sample_axis=1)
    if counts and samples is not None and beside("sample_family_id") is None:
        cube = replace(cube, sample_axis=axis, people=split_joined(samples))
    if contig is None or position is None:
        return cube
    chromosome = np.full(len(contig), "") if names is None else names[contig]
    ids = variant_labels(["."] * len(contig) if ids is None else ids, chromosome, position)
    labels = (samples, ids.rename("variants"))[:: -1 if axis else 1]
    sites = replace(Sites.of(chromosome, position, effect, other), ploidy=ploidy)
    return replace(cube, labels=labels, sample_axis=axis, sites=sites)


def _dosages(arrays: dict[str, Any], fields: list[str], contig: Any, effect: Any) -> Any:
    arrays = {key: each[..., None] if each.ndim == 2 else each for key, each in arrays.items()}
    count = len(arrays[fields[0]])
    contig = np.zeros(count, int) if contig is None else contig
    n_alleles = np.full(count, 2) if effect is None else np.char.count(effect, ",") + 2
    phred = "GP" in arrays and doses.are_phred(np.asarray(arrays["GP"][:10]))
    scale = doses.Scale(phred)
    if {"DS", "GT"} <= set(arrays):
        scale = doses.survey(_with_haploids(arrays["GT"], arrays["DS"], contig), phred)
    variants = np.stack([contig, n_alleles], axis=1)[:, None]
    samples = np.arange(arrays[fields[0]].shape[1])[None, :, None]
    convert = partial(_block, list(arrays), fields, scale)
    return _blockwise(convert, [*arrays.values(), samples, variants], arrays[fields[0]].dtype)


def _block(keys: list[str], fields: list[str], scale: doses.Scale, *blocks: Any) -> np.ndarray:
    arrays, sites = dict(zip(keys, blocks, strict=False)), blocks[-1][:, 0].T.tolist()
    haploid = {key: each[blocks[-2].ravel()] for key, each in scale.haploid.items()}
    scale = replace(scale, haploid=haploid)
    return doses.doses(arrays.__getitem__, fields, arrays.get("GT"), tuple(sites), scale)


def _with_haploids(calls: Any, dosages: Any, contig: np.ndarray) -> Any:
    """Runs of variants. Of a large store, only contigs whose middle variant has a haploid call."""
    step = max(BLOCK_CELLS // calls.shape[1], 1)
    rows = {each: np.flatnonzero(contig == each) for each in np.unique(contig).tolist()}
    middles = np.asarray(calls[[each[len(each) // 2] for each in rows.values()]])
    for key, middle in zip(rows, middles, strict=True):
        if len(calls) <= step or (doses.ploidy_of(middle) == 1).any():
            for run in np.array_split(rows[key], -(-len(rows[key]) // step)):
                yield key, np.asarray(calls[run]), np.asarray(dosages[run])


def _blockwise(function: Any, arrays: list[Any], dtype: Any) -> Any:
    """Variants × samples from arrays with a third axis. It is lazy if the first of them is."""
    dtype = dtype if dtype is np.int8 else np.result_type(dtype, np.float32)
    if isinstance(arrays[0], np.ndarray):
        return function(*map(np.asarray, arrays)).astype(dtype, copy=False)
    import dask.array as da

    chunks = arrays[0].chunks[:2]
    arrays = [
        da.asarray(each).rechunk([*(chunks[at] if each.shape[at] > 1 else 1 for at in (0, 1)), -1])
        for each in arrays
    ]
    indexed = [part for at, each in enumerate(arrays) for part in (each, ("v", "s", str(at)))]
    found = da.blockwise(
        function, ("v", "s"), *indexed, concatenate=True, meta=np.empty((0, 0), dtype)
    )
    return found.map_blocks(np.asarray, dtype, meta=found._meta)
