"""NIfTI images: a 4-D file with a volume a sample, or a file a sample."""

from __future__ import annotations

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.atomic import Location, atomic_output
from dppflow.io.options import locate, require
from dppflow.io.space import Space


def write_volumes(space: Space, values: Floats, path: Location, *, overwrite: bool) -> None:
    """Write columns × r values as a 4-D image of r volumes, on the grid that they came from."""
    if not locate(path).lower().endswith((".nii", ".nii.gz")):
        raise DataError(
            f"The output {path} will be a NIfTI image. End its name in .nii.gz or .nii."
        )
    nibabel = require("nibabel", "nifti", str(path))
    image = nibabel.Nifti1Image(space.volumes(values), space.affine)
    image.set_sform(space.affine, space.code)
    image.header.set_xyzt_units(space.unit)
    with atomic_output(path, overwrite=overwrite) as place:
        image.to_filename(place)
