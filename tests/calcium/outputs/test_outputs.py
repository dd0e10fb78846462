import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr

from dppflow import DataError
from dppflow.calcium import load_cells
from dppflow.calcium.outputs import figures
from dppflow.calcium.outputs.regions import read_regions
from dppflow.cli import main
from dppflow.io.stores.sealed import write_store

SAMPLE = Path(__file__).parents[1] / "data/cells-v1.zarr"


def test_the_store_opens_in_xarray_and_loads_back(cells, tmp_path):
    cells.save(tmp_path / "cells.zarr")
    stored = xr.open_zarr(tmp_path / "cells.zarr")
    assert stored.footprints.dims == ("cell", "y", "x")
    assert stored.traces.dims == stored.spikes.dims == ("cell", "time")
    assert stored.time[7] == 1.0
    np.testing.assert_array_equal(stored.footprints, cells.footprints)
    np.testing.assert_array_equal(stored.spikes, cells.spikes)
    xr.testing.assert_identical(load_cells(tmp_path / "cells.zarr").to_xarray(), cells.to_xarray())
    with pytest.raises(DataError, match="already exists"):
        cells.save(tmp_path / "cells.zarr")


def test_a_store_of_version_1_still_loads():
    """It was made from a movie with one cell at y = 5, x = 11, which fires in frames 20 and 55."""
    cells = load_cells(SAMPLE)
    assert cells.footprints.shape == (1, 14, 18)
    assert cells.footprints[0, 5, 11] == 1
    assert sorted(np.argsort(cells.spikes[0])[-2:]) == [20, 55]
    assert (cells.frame_rate, cells.decay_frames) == (5, 5)


def test_cells_of_version_1_are_saved_and_shown_with_what_they_have(tmp_path):
    cells = load_cells(SAMPLE)
    assert cells.dff is cells.shifts is cells.bad_frames is None
    cells.save(tmp_path / "again.zarr")
    np.testing.assert_array_equal(load_cells(tmp_path / "again.zarr").spikes, cells.spikes)
    cells.save_report(tmp_path / "cells.html")
    assert "largest shift" not in (tmp_path / "cells.html").read_text()
    for save in (cells.save_suite2p, cells.save_nwb):
        with pytest.raises(DataError, match=r"0.1.0 did not store"):
            save(tmp_path / "other")


def test_a_store_of_version_2_loads():
    """Plane 2 of a movie with one cell at y = 12, x = 20, which fires in frames 20 and 55 and
    rests at 100. Frame 40 was listed as bad, and from frame 70 the tissue is 2 pixels lower."""
    cells = load_cells(SAMPLE.with_name("cells-v2.zarr"))
    assert cells.footprints.shape == (1, 28, 36)
    assert cells.footprints[0, 12, 20] > 0.9
    assert sorted(np.argsort(cells.spikes[0])[-2:]) == [20, 55]
    assert cells.registered
    assert (cells.plane, cells.channel, np.flatnonzero(cells.bad_frames).tolist()) == (2, 1, [40])
    np.testing.assert_allclose(cells.shifts[[0, -1]], [[0, 0], [2, 0]], atol=0.2)
    np.testing.assert_allclose([cells.baseline, cells.neuropil], 100, atol=3)
    np.testing.assert_allclose(cells.dff, cells.raw / cells.baseline - 1, atol=0.02)


def test_damaged_and_newer_stores_are_refused(cells, tmp_path):
    shutil.copytree(SAMPLE, tmp_path / "torn.zarr")
    (tmp_path / "torn.zarr/spikes/0.0").unlink()
    with pytest.raises(DataError, match="damaged"):
        load_cells(tmp_path / "torn.zarr")
    for dataset, message in (
        (cells.to_xarray().assign_attrs(format_version=3), "newer"),
        (cells.to_xarray().drop_vars("traces"), "damaged"),
    ):
        write_store(dataset, tmp_path / "other.zarr", overwrite=True)
        with pytest.raises(DataError, match=message):
            load_cells(tmp_path / "other.zarr")


def test_regions_are_neurofinders(cells, tmp_path):
    cells.save_regions(tmp_path / "regions.json")
    regions = json.loads((tmp_path / "regions.json").read_text())
    masks = cells.footprints >= 0.4
    assert [region["coordinates"] for region in regions] == [np.argwhere(m).tolist() for m in masks]
    again = read_regions(tmp_path / "regions.json", (40, 52))
    np.testing.assert_array_equal(again.toarray().reshape(masks.shape), masks)


@pytest.mark.parametrize(
    "regions",
    [
        [{"coordinates": [[45, 3]]}],
        [{"coordinates": [[-1, 3]]}],
        [{"coordinates": [[1.5, 3]]}],
        [{"id": 3}],
        {"coordinates": []},
        np.ones((2, 52, 40)),
    ],
)
def test_regions_of_another_movie_are_refused(regions):
    with pytest.raises(DataError, match="this movie"):
        read_regions(regions, (40, 52))


def test_outlines_run_around_their_pixels(cells):
    given = read_regions([{"coordinates": [[3, 7], [3, 8]]}], (40, 52))
    corners = np.vstack(figures.field(cells, given).axes[0].collections[1].get_segments())
    assert len(corners) == 12
    assert set(map(tuple, corners)) == {(x, y) for x in (6.5, 7.5, 8.5) for y in (2.5, 3.5)}


def test_warnings_stay_text_in_the_report(cells, tmp_path):
    replace(cells, warnings=("<b>x</b>",)).save_report(tmp_path / "cells.html")
    page = (tmp_path / "cells.html").read_text()
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert "given regions" not in page


def test_the_command_writes_store_regions_and_report(film, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("movie.tif", (film.movie * 400).astype(np.uint16))
    masks = film.footprints > 0.4
    np.savez("known.npz", masks=[*masks[:2], np.roll(masks[2], 15, axis=1)], ids=[4, 5, 6])
    command = ["calcium", "movie.tif", "--frame-rate", "7", "-o", "cells.zarr"]
    assert main([*command, "--given-regions", "known.npz", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_cells"] == 3
    film.partners(load_cells("cells.zarr"))
    assert len(json.loads(Path("cells.json").read_text())) == 3
    page = Path("cells.html").read_text()
    assert "<strong>2 of 3</strong>" in page
    assert len(re.findall('src="data:image/png', page)) == 2

    for extra, message in (
        ([], "already exists"),
        (["--overwrite", "--given-regions", "cells.json"], "would alter the input"),
        (["--overwrite", "--report", "cells.zarr/page.html"], "overwrite one another"),
    ):
        assert main([*command, *extra]) == 1
        assert message in capsys.readouterr().err


def test_the_command_takes_a_plane_and_writes_for_other_tools(film, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    planes = np.stack([film.movie[:, ::-1], film.movie], axis=1).astype("f4")
    tifffile.imwrite("movie.tif", planes, imagej=True, metadata={"axes": "TZYX"})
    Path("session.json").write_text('{"indicator": "GCaMP6s"}')
    command = ["calcium", "movie.tif", "--frame-rate", "7", "-o", "cells.zarr"]
    assert main(command) == 1
    assert "--plane" in capsys.readouterr().err
    command += ["--plane", "2", "--no-register", "--bad-frames", "30-32,90", "--suite2p", "suite2p"]
    assert main([*command, "--nwb", "cells.nwb", "--nwb-metadata", "session.json", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_bad_frames"] == 4
    cells = load_cells("cells.zarr")
    film.partners(cells)
    np.testing.assert_allclose(np.load("suite2p/plane1/F.npy"), cells.raw, rtol=1e-6)
    assert b"GCaMP6s" in Path("cells.nwb").read_bytes()
    assert "Motion and bad frames" in Path("cells.html").read_text()


def test_the_command_reports_an_empty_field(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("noise.npy", np.random.default_rng(0).normal(size=(60, 16, 20)))
    assert main(["calcium", "noise.npy", "--decay-frames", "5", "-o", "cells.zarr"]) == 0
    printed = capsys.readouterr()
    assert "No active cell" in printed.err
    assert "not measured: single frames" in printed.out
    assert load_cells("cells.zarr").footprints.shape == (0, 16, 20)
    assert json.loads(Path("cells.json").read_text()) == []
    assert "No active cell" in Path("cells.html").read_text()
