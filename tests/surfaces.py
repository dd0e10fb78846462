"""A sphere's mesh, and values on it in each format."""

import nibabel
import numpy as np
from nibabel import cifti2, gifti
from scipy.spatial import ConvexHull

AFFINE = np.array([[-2.0, 0, 0, 8], [0, 2, 0, -4], [0, 0, 2, -6], [0, 0, 0, 1]])
THALAMUS = np.arange(60).reshape(5, 4, 3) % 2 == 0


def sphere(count):
    height, turn = np.linspace(-1, 1, count + 2)[1:-1], np.arange(count) * np.pi * (3 - 5**0.5)
    ring = np.sqrt(1 - height**2)
    points = 50 * np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
    return points.astype("f4"), ConvexHull(points).simplices.astype("i4")


def save_mesh(path, points, faces):
    if path.suffix == ".gii":
        arrays = [gifti.GiftiDataArray(points, "pointset"), gifti.GiftiDataArray(faces, "triangle")]
        gifti.GiftiImage(darrays=arrays).to_filename(path)
    else:
        nibabel.freesurfer.write_geometry(path, points, faces)
    return path


def save_maps(path, maps):
    """Samples × vertices, as GIFTI or MGH."""
    maps = np.asarray(maps, "f4")
    if path.suffix == ".gii":
        gifti.GiftiImage(darrays=[gifti.GiftiDataArray(each) for each in maps]).to_filename(path)
    else:
        volumes = maps.T[:, None, None, :] if len(maps) > 1 else maps.T[:, None, :]
        nibabel.MGHImage(volumes, np.eye(4)).to_filename(path)
    return path


def grayordinates(count):
    """The left surface but its first ten vertices, some voxels, and the right surface."""
    models = cifti2.BrainModelAxis
    return (
        models.from_surface(np.arange(10, count), count, "cortex_left")
        + models.from_mask(THALAMUS, "thalamus_left", AFFINE)
        + models.from_surface(np.arange(count), count, "cortex_right")
    )


def save_cifti(path, maps, models, names=None):
    names = cifti2.ScalarAxis(names or [f"#{at + 1}" for at in range(len(maps))])
    nibabel.Cifti2Image(np.asarray(maps, "f4"), (names, models)).to_filename(path)
    return path
