from dataclasses import replace

import numpy as np
import pytest

from dppflow import DataError


def test_the_folder_has_what_the_viewer_reads(cells, tmp_path):
    cells.save_suite2p(tmp_path)
    folder = tmp_path / "plane0"
    for file, values in (("F", cells.raw), ("Fneu", cells.neuropil), ("spks", cells.spikes)):
        np.testing.assert_allclose(np.load(folder / f"{file}.npy"), values, rtol=1e-6)
    np.testing.assert_array_equal(np.load(folder / "iscell.npy"), np.ones((3, 2)))
    ops = np.load(folder / "ops.npy", allow_pickle=True).item()
    assert (ops["Ly"], ops["Lx"], ops["nframes"], ops["fs"], ops["tau"]) == (40, 52, 300, 7, 1)
    assert ops["meanImg"].shape == ops["meanImgE"].shape == ops["Vcorr"].shape == (40, 52)
    regions = np.load(folder / "stat.npy", allow_pickle=True)
    for region, footprint in zip(regions, cells.footprints, strict=True):
        pixels = np.column_stack([region["ypix"], region["xpix"]])
        assert sorted(pixels.tolist()) == np.argwhere(footprint >= 0.4).tolist()
        assert footprint[tuple(region["med"])] > 0.8
        assert {"lam", "npix", "radius", "skew", "compact", "footprint", "std"} <= set(region)


def test_the_pickles_name_nothing_that_an_older_numpy_lacks(cells, tmp_path):
    cells.save_suite2p(tmp_path)
    for file in ("stat.npy", "ops.npy"):
        assert b"numpy._core" not in (tmp_path / "plane0" / file).read_bytes()


def test_curation_and_suite2ps_own_results_are_not_lost(cells, tmp_path):
    cells.save_suite2p(tmp_path)
    replace(cells, plane=2).save_suite2p(tmp_path)
    np.save(tmp_path / "plane1/iscell.npy", np.zeros((3, 2)))
    with pytest.raises(DataError, match="already exists"):
        replace(cells, plane=2).save_suite2p(tmp_path)
    cells.save_suite2p(tmp_path, overwrite=True)
    (tmp_path / "plane1/dppflow.txt").unlink()
    with pytest.raises(DataError, match="never overwritten"):
        replace(cells, plane=2).save_suite2p(tmp_path, overwrite=True)
    assert not np.load(tmp_path / "plane1/iscell.npy").any()
