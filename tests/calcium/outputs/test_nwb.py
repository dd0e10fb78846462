from dataclasses import replace

import numpy as np
import pytest
from pynwb import NWBHDF5IO, validate

from dppflow import DataError, DPPWarning
from dppflow.calcium import find_cells

SESSION = {
    "session_start_time": "2024-03-05T10:30:00+01:00",
    "indicator": "GCaMP6s",
    "excitation_lambda": 920,
    "subject": {"subject_id": "m17", "species": "Mus musculus", "sex": "F", "age": "P90D"},
}


def test_the_file_is_valid_and_holds_the_cells(cells, tmp_path):
    shifts, bad = np.arange(600.0).reshape(300, 2), np.isin(np.arange(300), range(14, 21))
    replace(cells, shifts=shifts, bad_frames=bad).save_nwb(tmp_path / "a.nwb", metadata=SESSION)
    assert validate(path=tmp_path / "a.nwb") == []
    with NWBHDF5IO(tmp_path / "a.nwb") as io:
        file = io.read()
        ophys = file.processing["ophys"]
        dff = ophys["DfOverF"]["RoiResponseSeries"]
        np.testing.assert_allclose(dff.data[:], cells.dff.T, rtol=1e-6)
        np.testing.assert_allclose(ophys["Fluorescence"]["Neuropil"].data[:], cells.neuropil.T)
        np.testing.assert_array_equal(ophys["xy_translation"].data[0], [1, 0])
        for cell, footprint in enumerate(cells.footprints):
            mask = np.array(dff.rois.table["pixel_mask"][cell])
            np.testing.assert_array_equal(footprint[mask["y"], mask["x"]], mask["weight"])
            assert len(mask) == np.count_nonzero(footprint)
        assert file.invalid_times.to_dataframe().to_numpy().tolist() == [[2, 3]]
        assert (dff.rate, file.subject.subject_id, file.session_start_time.hour) == (7, "m17", 10)


def test_a_file_without_cells_or_metadata_is_valid(tmp_path):
    with pytest.warns(DPPWarning, match="No active cell"):
        cells = find_cells(np.random.default_rng(0).normal(size=(60, 16, 20)), 5)
    cells.save_nwb(tmp_path / "a.nwb")
    assert validate(path=tmp_path / "a.nwb") == []


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({"indicater": "GCaMP6s"}, "'indicater', which is none of"),
        ({"session_start_time": "Tuesday"}, "Tuesday"),
        ({"subject": {"name": "m17"}}, "name"),
        ([1], "must map"),
    ],
)
def test_bad_metadata_are_refused(cells, metadata, message, tmp_path):
    with pytest.raises(DataError, match=message):
        cells.save_nwb(tmp_path / "a.nwb", metadata=metadata)
    assert not list(tmp_path.iterdir())


def test_a_frame_rate_is_needed(cells, tmp_path):
    with pytest.raises(DataError, match="frame_rate"):
        replace(cells, frame_rate=None).save_nwb(tmp_path / "a.nwb")
