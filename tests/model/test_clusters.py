"""A map of images, from files to its table, its images and its pictures."""

from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from dppflow import DataError, DPPMap, load, read
from dppflow.cli import main
from dppflow.report import plot_brain, write_report
from tests import models
from tests.report.pages import Page
from tests.surfaces import AFFINE, grayordinates, save_cifti, save_maps, save_mesh, sphere

RNG, N, V = np.random.default_rng(0), 60, 200
X = pd.DataFrame({"age": RNG.normal(size=N), "../a b": RNG.normal(size=N)})
POINTS, FACES = sphere(V)
CAPS = np.sign(POINTS[:, 0]) * (abs(POINTS[:, 0]) > 40)  # far apart in the order of the vertices


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    effects = np.zeros((9, 8, 7))
    effects[1:4, 1:4, 1:4], effects[6:8, 5:7, 3:6] = 2, -2
    volumes = 10 + RNG.normal(size=(9, 8, 7, N)) + effects[..., None] * X["age"].to_numpy()
    folder = tmp_path_factory.mktemp("clusters")
    models.quietly(DPPMap(), X, nibabel.Nifti1Image(volumes, AFFINE)).save(folder / "m.zarr")
    return load(folder / "m.zarr")


def test_the_table_and_the_images_agree(model, tmp_path):
    table = model.table("clusters").query("predictor == 'age'")
    assert list(table["locus"]) == [1, 1] and (table["p_fwe"] < 0.001).all()
    assert_allclose(table["size"], [27, 12], atol=3)
    assert_allclose(table["extent"], 8 * table["size"])
    assert_allclose(table[[*"xyz"]], nibabel.affines.apply_affine(AFFINE, table[[*"ijk"]]))
    store, folder = tmp_path / "m.zarr", tmp_path / "maps"
    model.save(store)
    export = ["export", str(store), "--format", "images", "-o", str(folder)]
    assert main(export) == 0 and main(export) == 1 and main([*export, "--overwrite"]) == 0
    effect, z, thresholded, clusters = (
        nibabel.load(folder / f"locus1_{kind}.nii.gz").get_fdata()
        for kind in ("effect", "z", "thresholded", "clusters")
    )
    peaks = tuple(table[[*"ijk"]].to_numpy().T)
    assert_allclose([z[peaks], effect[peaks]], table[["peak_z", "effect"]].T, rtol=1e-6)
    assert_allclose(effect[peaks], [2, -2], atol=0.5)
    assert_array_equal(thresholded, z * (clusters > 0))
    assert list(np.bincount(clusters.astype(int).ravel())[1:]) == list(table["size"])
    component = nibabel.load(folder / "component1_thresholded.nii.gz").get_fdata()
    assert_allclose(abs(component), abs(thresholded), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("atlas.tsv", "index\tname\tcolor\n1\tLeft side\t#fff\n2\tRight side\t#000\n"),
        ("lut.txt", "# a comment\n1  Left side   70 130 180 0\n2  Right side  245 245 245 0\n"),
        ("labels.csv", '\ufeff"id","name"\r\n1,"Left side"\r\n2,Right side\r\n'),
        (
            "fsl.xml",
            "<atlas><header><type>Probabilistic</type></header><data>"
            '<label index="0">Left side</label><label index="1">Right side</label></data></atlas>',
        ),
    ],
)
def test_an_atlas_on_another_grid_names_the_peaks(model, name, text, tmp_path):
    sides = np.broadcast_to(1 + (np.arange(40) >= 20)[:, None, None], (40, 40, 40))
    affine = nibabel.affines.from_matvec(np.eye(3), [-20, -20, -20])
    nibabel.Nifti1Image(sides.astype("u1"), affine).to_filename(tmp_path / "atlas.nii.gz")
    (tmp_path / name).write_text(text, "utf-8")
    labels = None if name == "atlas.tsv" else tmp_path / name
    table = model.table("clusters", atlas=tmp_path / "atlas.nii.gz", labels=labels)
    assert list(table["region"][:2]) == ["Right side", "Left side"]


def test_the_report_draws_the_clusters_with_the_left_on_the_left(model, tmp_path):
    figure = plot_brain(model, 1)
    assert "2 clusters" in figure.get_suptitle()
    axial = next(a for a in figure.axes if any(t.get_text().startswith("z=") for t in a.texts))
    drawn = axial.images[-1]
    columns = np.flatnonzero((drawn.get_array() > 4).filled(False).any(axis=0))
    x = np.linspace(*drawn.get_extent()[:2], drawn.get_array().shape[1])[columns]
    assert x.min() > 0 and axial.get_xlim()[0] < axial.get_xlim()[1]
    with pytest.raises(DataError, match="has images for the loci"):
        plot_brain(model, 9)
    write_report(model, tmp_path / "r.html")
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert "clusters" in page.values("id") and any("brain" in alt for alt in page.values("alt"))


def test_clusters_follow_a_mesh_and_come_back_as_surfaces(tmp_path):
    Y = RNG.normal(size=(N, V)) + 2 * np.outer(X["age"], abs(CAPS))
    path = save_maps(tmp_path / "lh.t.func.gii", Y)
    bare = models.quietly(DPPMap(), X, path)
    with pytest.raises(DataError, match="--y-mesh"):
        bare.table("clusters")
    written = {Path(each).name: each for each in bare.save_images(tmp_path / "maps")}
    found = nibabel.load(written["locus1_thresholded.func.gii"]).darrays[0].data
    assert_array_equal(found > 0, CAPS != 0)
    model = models.quietly(
        DPPMap(), X, read(path, mesh=save_mesh(tmp_path / "lh.white", POINTS, FACES))
    )
    colours = np.array([[9, 0, 0, 0], [0, 9, 0, 0]])
    nibabel.freesurfer.write_annot(tmp_path / "lh.a.annot", 1 * (CAPS > 0), colours, ["out", "in"])
    table = model.table("clusters", atlas=tmp_path / "lh.a.annot").sort_values("x")
    assert list(CAPS[table["vertex"]]) == [-1, 1] and list(table["region"]) == ["out", "in"]
    assert_allclose(table["extent"], 2 * np.pi * 50 * 10, rtol=0.25)
    assert "2 clusters" in plot_brain(model).get_suptitle()
    write_report(model, tmp_path / "r.html")


def test_cifti_has_clusters_on_each_surface_and_in_the_volume(tmp_path):
    axis = grayordinates(V)
    planted = np.where(axis.surface_mask, CAPS[axis.vertex] > 0, (axis.voxel == 0).all(axis=1))
    Y = RNG.normal(size=(N, len(axis))) + 3 * np.outer(X["age"], planted)
    path = save_cifti(tmp_path / "t.dscalar.nii", Y, axis)
    model = models.quietly(DPPMap(), X, read(path, mesh=[(POINTS, FACES)] * 2))
    numbers = np.unique(axis.name, return_inverse=True)[1][None] + 1.0
    names = {at + 1: (name, (0, 0, 0, 1)) for at, name in enumerate(["L", "R", "thalamus"])}
    atlas = nibabel.Cifti2Image(numbers, (nibabel.cifti2.LabelAxis(["a"], [names]), axis))
    table = model.table("clusters", atlas=atlas)
    assert dict(zip(table["structure"], table["region"], strict=True)) == {
        "cortex_left": "L",
        "cortex_right": "R",
        "thalamus_left": "thalamus",
    }
    model.save_images(tmp_path)
    assert nibabel.load(tmp_path / "locus1_z.dscalar.nii").header.get_axis(1) == axis
    plot_brain(model)


def test_scan_writes_a_chosen_predictors_maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y = (RNG.normal(size=(N, V)) + 2 * np.outer(X["age"], CAPS)).astype("f4")
    save_maps(tmp_path / "lh.t.mgh", Y)
    X.to_csv("x.csv", index=False)
    assert main(["scan", "x.csv", "lh.t.mgh", "--format", "images", "-o", "maps"]) == 0
    effect, z, thresholded = (
        nibabel.load(f"maps/age_{kind}.mgh").get_fdata().ravel()
        for kind in ("effect", "z", "thresholded")
    )
    fits = [stats.linregress(X["age"], each) for each in Y.T.astype(float)]
    assert_allclose(effect, [each.slope for each in fits], atol=1e-4)
    assert_allclose(abs(z), stats.norm.isf([each.pvalue / 2 for each in fits]), atol=1e-3)
    assert_array_equal(np.sign(thresholded), CAPS)
    assert Path("maps/_a_b_z.mgh").exists()
