"""What a file says of its offsets, axes and series."""

from datetime import UTC, datetime

import numpy as np
import pynwb
import pytest
import tifffile
from scipy.io import savemat

from dppflow import DataError
from dppflow.calcium.movies.movie import read_movie

FRAMES = np.random.default_rng(0).integers(-50, 900, (40, 10, 12)).astype("i2")


def test_imagej_s_signed_pixels(tmp_path):
    stored = (FRAMES.astype(int) + 32768).astype("u2")
    line = {"axes": "TYX", "cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(tmp_path / "m.tif", stored, imagej=True, metadata=line)
    np.testing.assert_array_equal(read_movie(tmp_path / "m.tif").frames, FRAMES)


@pytest.mark.parametrize(("subtracted", "offset"), [("true", 0), ("false", -70)])
def test_scanimage_s_dark_level(subtracted, offset, tmp_path):
    settings = (
        f"channelSave = 2,channelOffset = [9 -70],channelSubtractOffset = [true {subtracted}]"
    )
    software = "\n".join(f"SI.hChannels.{each}" for each in settings.split(","))
    tifffile.imwrite(tmp_path / "m.tif", FRAMES + offset, software=software, metadata=None)
    np.testing.assert_array_equal(read_movie(tmp_path / "m.tif").frames, FRAMES)


@pytest.mark.parametrize("owners", [("old", "old"), ("old", "other")])
def test_a_renamed_ome_file_keeps_its_channels(owners, tmp_path):
    entries = "".join(
        f'<TiffData IFD="{2 * t + c}" FirstT="{t}" FirstC="{c}" PlaneCount="1">'
        f'<UUID FileName="{owners[c]}.ome.tif">urn:uuid:{owners[c]}</UUID></TiffData>'
        for t in range(40)
        for c in range(2)
    )
    xml = f'<OME><Image><Pixels SizeC="2" SizeT="40">{entries}</Pixels></Image></OME>'
    pages = np.stack([0 * FRAMES, FRAMES], axis=1).reshape(80, 10, 12)
    tifffile.imwrite(path := tmp_path / "new.ome.tif", pages, description=xml, metadata=None)
    if "other" in owners:
        with pytest.raises(DataError, match="does not say to which"):
            read_movie(path)
    else:
        np.testing.assert_array_equal(read_movie(path, channel=2).frames, FRAMES)


def test_the_series_of_an_ome_file_are_not_joined(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "m.ome.tif") as file:
        for frames in (0 * FRAMES, FRAMES):
            file.write(frames, metadata={"axes": "TYX"})
    with pytest.raises(DataError, match="planes 1 and 2"):
        read_movie(path)
    np.testing.assert_array_equal(read_movie(path, plane=2).frames, FRAMES)


def test_nwb_is_time_x_y(tmp_path):
    file = pynwb.NWBFile("a recording", "1", datetime(2024, 1, 1, tzinfo=UTC))
    data = FRAMES.transpose(0, 2, 1) + 100
    for name in ("green", "red"):
        scale = {"unit": "V", "conversion": 0.5, "offset": -50.0, "rate": 8.0}
        file.add_acquisition(pynwb.image.ImageSeries(name=name, data=data, **scale))
    with pynwb.NWBHDF5IO(tmp_path / "m.nwb", "w") as io:
        io.write(file)
    with pytest.raises(DataError, match="acquisition/green"):
        read_movie(tmp_path / "m.nwb")
    movie = read_movie(tmp_path / "m.nwb", "green")
    np.testing.assert_array_equal(movie.frames, FRAMES)
    assert movie.frame_rate == 8


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_matlab_has_time_last(order, tmp_path):
    savemat(tmp_path / "m.mat", {"Y": FRAMES.transpose(order)})
    np.testing.assert_array_equal(read_movie(tmp_path / "m.mat").frames, FRAMES)
