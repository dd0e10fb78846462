"""A simulated study in the field's own files."""

from contextlib import ExitStack

import numpy as np
import pandas as pd

from dppflow.io.atomic import atomic_output
from dppflow.io.genotypes.plink import write_plink
from dppflow.io.images.writing import write_images
from dppflow.io.table import Table
from dppflow.io.writing import write_csv
from dppflow.studies.study import Study

_PLINK = ("genotypes.bed", "genotypes.bim", "genotypes.fam")
_IMAGES, _MASK, _EXPRESSION = "images.nii.gz", "mask.nii.gz", "expression.bed.gz"


def write_study(study: Study, folder: str, *, overwrite: bool) -> dict[str, str]:
    """Write the files, of which none takes its name until all are whole. Returns their paths."""
    tables = {"covariates.csv": study.covariates, "truth.csv": study.truth}
    if study.groups is not None:
        tables["families.csv"] = study.groups.to_frame()
    space = study.Y.space
    names = [*_PLINK, *([_EXPRESSION] if space is None else [_IMAGES, _MASK]), *tables]
    paths = {name: f"{folder}/{name}" for name in names}
    with ExitStack() as stack:
        places = {
            name: stack.enter_context(atomic_output(path, overwrite=overwrite))
            for name, path in paths.items()
        }
        write_plink(study.X, *(places[name] for name in _PLINK))
        if space is None:
            _write_phenotypes(study.Y, places[_EXPRESSION])
        else:
            write_images(space, study.Y.values.T, places[_IMAGES], overwrite=False)
            write_images(space, np.ones(len(space.voxels)), places[_MASK], overwrite=False)
        for name, table in tables.items():
            write_csv(table, places[name], overwrite=False)
    return paths


def _write_phenotypes(Y: Table, path: str) -> None:
    """The phenotype BED of QTLtools and tensorQTL: a gene a line, from its zero-based start."""
    assert Y.sites is not None
    end = Y.sites.position
    sites = {"#chr": Y.sites.chromosome, "start": end - 1, "end": end, "gene_id": Y.columns}
    frame = pd.concat([pd.DataFrame(sites), pd.DataFrame(Y.values.T, columns=Y.samples)], axis=1)
    packing = {"method": "gzip", "compresslevel": 1, "mtime": 0}
    frame.to_csv(path, sep="\t", index=False, float_format="%.5g", compression=packing)
