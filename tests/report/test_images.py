"""Voxels come back where they were in the world, however the file stores its axes."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dppflow import DPP, DataError
from dppflow.cli import main
from dppflow.io.space import Space
from dppflow.io.table import Table
from dppflow.report import plot_component, plot_slices, write_report
from tests import models
from tests.maps import with_findings
from tests.report.pages import Page

# The stored axes run down, to the left and forward.
AFFINE = np.array([[0, -2, 0, 10], [0, 0, 3, -12], [-4, 0, 0, 8], [0, 0, 0, 1.0]])
SHAPE, PEAK = (5, 9, 7), (1, 2, 5)  # at x = 6, y = 3, z = 4


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    X, images = rng.normal(size=(40, 3)), rng.normal(size=(40, *SHAPE))
    images[:, *PEAK] += 9 * X[:, 0]
    images[:, 3, 7, 1] -= 5 * X[:, 0]
    voxels = np.flatnonzero(np.indices(SHAPE)[1] > 0)
    Y = Table(images.reshape(40, -1)[:, voxels], "Y", space=Space(SHAPE, AFFINE, voxels))
    return models.quietly(DPP(1), X, Y)


def test_slices_have_the_subjects_right_on_the_right(model):
    sections = plot_component(model).axes[1:4]
    assert [axes.get_title() for axes in sections] == ["x = 6", "y = 3", "z = 4"]
    axial = sections[2].images[0].get_array()
    # The mask's x runs from −6 to 8 in steps of 2, and its y from −12 in steps of 3.
    assert axial.shape == (7, 8)
    assert np.unravel_index(axial.argmax(), axial.shape) == (5, 6)
    titles = [axes.get_title() for axes in plot_slices(model).axes if axes.images]
    assert titles == ["z = -4", "z = 4"]
    with pytest.raises(DataError, match="not NIfTI"):
        plot_slices(models.plain())


def test_a_map_of_images_shows_its_components_before_its_loci(tmp_path):
    mapped = with_findings(models.plain())
    mapped._result = replace(mapped._fitted, response_space=Space(SHAPE, AFFINE, np.arange(20) * 9))
    write_report(mapped, tmp_path / "map.html")
    page = Page((tmp_path / "map.html").read_text("utf-8"))
    assert "Component 1 on axial slices" in page.values("alt")
    assert page.values("id").index("component-1") < page.values("id").index("locus-1")


def test_show_writes_volumes_that_overlay_on_the_input(model, tmp_path, capsys):
    store, output = str(tmp_path / "model.zarr"), str(tmp_path / "loadings.nii.gz")
    model.save(store)
    assert main(["show", store, "--images", output]) == 0
    image = nibabel.load(output)
    assert_allclose(image.affine, AFFINE)
    assert image.shape == (*SHAPE, 1)
    assert image.get_fdata()[PEAK] == pytest.approx(model.response_loadings_.max())
    top = model.table("responses").iloc[0]
    assert list(top[[*"ijkxyz"]]) == [*PEAK, 6, 3, 4]
    assert main(["show", store, "--images", output]) == 1
    models.plain().save(store, overwrite=True)
    assert main(["show", store, "--images", output, "--overwrite"]) == 1
    assert "did not come from NIfTI" in capsys.readouterr().err
