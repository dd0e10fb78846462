"""GIFTI, CIFTI and MGH go in and come out, with each value at its vertex."""

import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dppflow import DPP, DataError, load, read
from dppflow.cli import main
from dppflow.io.images.writing import write_images
from dppflow.io.problem import read_problem
from tests import models
from tests.surfaces import AFFINE, THALAMUS, grayordinates, save_cifti, save_maps, save_mesh, sphere

N, V = 12, 50
RNG = np.random.default_rng(0)
LEFT, RIGHT = RNG.normal(size=(2, N, V)).astype("f4")
POINTS, FACES = sphere(V)


def maps_in(path):
    image = nibabel.load(path)
    if hasattr(image, "darrays"):
        return np.array([each.data for each in image.darrays])
    return image.get_fdata().reshape(V, -1).T


@pytest.mark.parametrize("suffix", [".mgh", ".mgz", ".func.gii"])
def test_two_hemispheres_lie_side_by_side_and_come_back_as_two_files(suffix, tmp_path):
    files = [
        save_maps(tmp_path / f"rh.t{suffix}", RIGHT),
        save_maps(tmp_path / f"lh.t{suffix}", LEFT),
    ]
    save_mesh(tmp_path / "lh.white", POINTS - 60, FACES)
    save_mesh(tmp_path / "rh.white", POINTS + 60, FACES)
    table = read(files, mesh=tmp_path / "?h.white")
    assert_array_equal(table.values, np.hstack([LEFT, RIGHT]))
    assert_allclose(table.space.coordinates, np.vstack([POINTS - 60, POINTS + 60]))
    written = write_images(table.space, table.values.T, tmp_path / f"out{suffix}", overwrite=False)
    assert written == [str(tmp_path / f"{side}.out{suffix}") for side in ("lh", "rh")]
    assert_array_equal([maps_in(each) for each in written], [LEFT, RIGHT])


def test_a_file_a_sample_and_hemisphere_is_matched_by_name(tmp_path):
    for at in range(N):
        for side, values in (("L", LEFT), ("R", RIGHT)):
            save_maps(tmp_path / f"sub-{at:02}_hemi-{side}_thickness.shape.gii", values[[at]])
    X = pd.DataFrame(np.eye(N, 2), [f"sub-{at:02}" for at in range(N)])[::-1]
    assert_array_equal(read_problem(X, tmp_path / "*.gii").Y.values, np.hstack([LEFT, RIGHT])[::-1])
    (tmp_path / "sub-03_hemi-R_thickness.shape.gii").unlink()
    with pytest.raises(DataError, match="do not pair up"):
        read(tmp_path / "*.gii")


def test_a_mask_is_an_image_a_label_or_an_array(tmp_path):
    path, inside = save_maps(tmp_path / "lh.t.func.gii", LEFT), np.arange(V) % 3 > 0
    rows = "".join(f"{at} 0 0 0 0\n" for at in np.flatnonzero(inside))
    (tmp_path / "lh.cortex.label").write_text(f"#!ascii label\n{inside.sum()}\n{rows}")
    for mask in (inside, tmp_path / "lh.cortex.label", save_maps(tmp_path / "m.mgh", [inside])):
        assert_array_equal(read(path, mask=mask).values, LEFT[:, inside])
    with pytest.raises(DataError, match="is of cortex_right, and the values are on cortex_left"):
        read(path, mask=save_maps(tmp_path / "rh.m.mgh", [inside]))


def test_a_mesh_must_be_that_of_the_values(tmp_path):
    path = save_maps(tmp_path / "lh.t.mgh", LEFT)
    for mesh, message in [
        (sphere(V + 1), "has 51 vertices, and the values are on 50"),
        ((POINTS, FACES + 1), "not three of its vertices"),
        (save_mesh(tmp_path / "rh.white", POINTS, FACES), "is of cortex_right"),
        (save_maps(tmp_path / "values.gii", LEFT), "has no triangles"),
        (path, "Cannot read the mesh"),
    ]:
        with pytest.raises(DataError, match=message):
            read(path, mesh=mesh)
    with pytest.raises(DataError, match="has no surface"):
        read(LEFT, mesh=(POINTS, FACES))
    with pytest.raises(DataError, match="If it is a mesh"):
        read(save_mesh(tmp_path / "white.surf.gii", POINTS, FACES))


def test_cifti_keeps_its_brain_models_through_a_store_and_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    axis, x = grayordinates(V), RNG.normal(size=(N, 1))
    values = RNG.normal(size=(N, len(axis))) + 30 * x * np.isin(np.arange(len(axis)), [0, 41, 75])
    save_cifti(tmp_path / "t.dscalar.nii", values, axis)
    assert main(["convert", "t.dscalar.nii", "-o", "t.zarr"]) == 0
    Y = read("t.zarr", mesh=[(POINTS - 60, FACES), (POINTS + 60, FACES)])
    models.quietly(DPP(1), x, Y).save("m.zarr")
    model = load("m.zarr")
    top = model.table("responses").head(3).set_index("structure")
    assert top["vertex"].dropna().to_dict() == {"cortex_left": 10, "cortex_right": 5}
    voxel = np.argwhere(THALAMUS)[1]
    assert list(top.loc["thalamus_left", [*"ijk"]]) == list(voxel)
    places = [POINTS[10] - 60, POINTS[5] + 60, nibabel.affines.apply_affine(AFFINE, voxel)]
    assert_allclose(top.sort_index()[[*"xyz"]], places)
    assert main(["show", "m.zarr", "--images", "v.nii.gz"]) == 1
    assert main(["show", "m.zarr", "--images", "v.dscalar.nii"]) == 0
    image = nibabel.load("v.dscalar.nii")
    assert image.header.get_axis(1) == axis and image.nifti_header["intent_code"] == 3006
    assert_allclose(image.get_fdata(), model.response_loadings_.T, rtol=1e-6)


def test_the_names_of_maps_are_ids_unless_they_only_count(tmp_path):
    axis, ids = grayordinates(V)[:V], [f"sub-{at + 1:02}" for at in range(N)]
    X = pd.DataFrame(np.eye(N, 2), ids)[::-1]
    named = save_cifti(tmp_path / "a.dscalar.nii", LEFT, axis, ids)
    assert_array_equal(read_problem(X, named).Y.values, LEFT[::-1])
    assert read(save_cifti(tmp_path / "b.dscalar.nii", LEFT, axis)).samples is None


def test_vertices_have_no_coordinates_without_a_mesh(tmp_path):
    model = models.quietly(
        DPP(1), LEFT[:, :1], save_maps(tmp_path / "lh.mgh", 50 * LEFT[:, :1] + RIGHT)
    )
    table = model.table("responses")
    assert "x" not in table and list(table["vertex"]) == list(table["response"])
