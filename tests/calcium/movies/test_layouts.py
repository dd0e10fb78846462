from itertools import product

import numpy as np
import pytest
import tifffile
import xarray as xr

from dppflow import DataError, DPPWarning
from dppflow.calcium import find_cells
from dppflow.calcium.movies.movie import read_movie
from tests.calcium.movies.microscopes import (
    expected,
    numbers,
    page,
    scanned,
    write_bruker,
    write_described,
    write_scanimage,
)

COUNT = 32
VOLUMES = {
    "hChannels.channelSave": "[1;3]",
    "hFastZ.enable": "true",
    "hFastZ.discardFlybackFrames": "true",
    "hFastZ.numDiscardFlybackFrames": 1,
    "hFastZ.numFramesPerVolume": 4,
    "hStackManager.numSlices": 3,
    "hRoiManager.scanFrameRate": 30,
    "hRoiManager.scanVolumeRate": 7.5,
}
SCANIMAGE = {
    "flyback and two channels": (VOLUMES, [1, 2, 3, 0], [1, 3], 7.5),
    "version 2020": (
        {
            "hChannels.channelSave": 2,
            "hFastZ.enable": "true",
            "hStackManager.enable": "true",
            "hStackManager.actualNumSlices": 2,
            "hStackManager.numSlices": 11,
            "hStackManager.framesPerSlice": 1,
            "hStackManager.numFramesPerVolume": 2,
            "hStackManager.numFramesPerVolumeWithFlyback": 3,
            "hRoiManager.scanFrameRate": 30,
        },
        [1, 2, 0],
        [2],
        10,
    ),
    "a stack that is switched off": (
        {
            "hChannels.channelSave": "[1 2]",
            "hStackManager.enable": "false",
            "hStackManager.numSlices": 5,
            "hScan2D.logAverageFactor": 2,
            "hRoiManager.scanFrameRate": 30,
        },
        [1],
        [1, 2],
        15,
    ),
}


def assert_split(path, planes, channels, rate=None):
    """Each choice gives its own pages in order, and the error without one names the options."""
    planes = [plane for plane in planes if plane]
    for plane, channel in product(planes, channels):
        movie = read_movie(path, plane=plane, channel=channel)
        assert numbers(movie) == expected(COUNT, plane, channel)
        assert movie.frame_rate == pytest.approx(rate)
    with pytest.raises(DataError, match="Choose with") as error:
        read_movie(path)
    assert ("--plane" in str(error.value)) == (len(planes) > 1)
    assert ("--channel" in str(error.value)) == (len(channels) > 1)


@pytest.mark.parametrize(
    ("settings", "planes", "channels", "rate"), SCANIMAGE.values(), ids=SCANIMAGE
)
def test_scanimage(settings, planes, channels, rate, tmp_path):
    pages = scanned(COUNT, planes, channels)
    path = write_scanimage(tmp_path / "a.tif", pages, settings, channels=len(channels))
    with tifffile.TiffFile(path) as file:
        assert len(file.scanimage_metadata["FrameData"]) == len(settings)
    assert_split(path, planes, channels, rate)


@pytest.mark.parametrize(
    ("description", "planes"),
    [
        (
            "scanimage.SI4.channelsSave = [1;2]\nscanimage.SI4.fastZEnable = 1\n"
            "scanimage.SI4.stackNumSlices = 2\nscanimage.SI4.scanFrameRate = 8\n",
            [1, 2],
        ),
        (
            "state.acq.savingChannel1=1\rstate.acq.savingChannel2=1\rstate.acq.savingChannel3=0\r"
            "state.acq.numberOfZSlices=1\rstate.acq.frameRate=4\r",
            [1],
        ),
    ],
    ids=["version 4", "version 3"],
)
def test_older_scanimage(description, planes, tmp_path):
    path = write_described(tmp_path / "a.tif", scanned(COUNT, planes, [1, 2]), description)
    assert_split(path, planes, [1, 2], 4)


def test_a_slow_stack_has_all_of_a_slices_frames_together(tmp_path):
    settings = {"hStackManager.numSlices": 2, "hStackManager.framesPerSlice": COUNT}
    pages = [page(time, plane, 1) for plane in (1, 2) for time in range(COUNT)]
    assert_split(write_scanimage(tmp_path / "a.tif", pages, settings), [1, 2], [1])


def test_a_volume_runs_on_into_the_next_file_and_a_new_acquisition_starts_afresh(tmp_path):
    pages = scanned(COUNT, [1, 2, 3, 0], [1, 3])
    write_scanimage(tmp_path / "a_00001_00001.tif", pages[:50], VOLUMES, channels=2)
    write_scanimage(tmp_path / "a_00001_00002.tif", pages[50:102], VOLUMES, channels=2, first=26)
    write_scanimage(tmp_path / "a_00002_00001.tif", pages[104:], VOLUMES, channels=2)
    assert_split(tmp_path, [1, 2, 3], [1, 3], 7.5)
    write_scanimage(tmp_path / "b.tif", pages, VOLUMES | {"hChannels.channelSave": 1})
    with pytest.raises(DataError, match="mixes recordings"):
        read_movie(tmp_path, plane=1, channel=1)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"plane": 4, "channel": 1}, "no plane 4, but only planes 1 to 3"),
        ({"plane": 1, "channel": 2}, "no channel 2, but only channels 1 and 3"),
        ({"plane": 0}, "count from 1"),
        ({"channel": 1.5}, "whole number"),
    ],
)
def test_a_choice_that_is_not_on_offer_is_refused(choice, message, tmp_path):
    path = write_scanimage(tmp_path / "a.tif", scanned(COUNT, [1, 2, 3, 0], [1, 3]), VOLUMES)
    with pytest.raises(DataError, match=message):
        read_movie(path, **choice)


def test_bruker_trials_of_two_channels(tmp_path):
    trials = [[(time, 1) for time in range(start, start + 16)] for start in (0, 16)]
    write_bruker(tmp_path, trials, [1, 2], kind="TSeries Timed Element")
    assert_split(tmp_path, [1], [1, 2], 20)
    for file in tmp_path.glob("*_Ch1_*"):
        file.unlink()
    assert numbers(read_movie(tmp_path)) == expected(COUNT, 1, 2)
    (tmp_path / "TSeries-001_Cycle00002_Ch2_000003.ome.tif").unlink()
    with pytest.raises(DataError, match=r"lacks 1 frame.*Cycle00002_Ch2_000003"):
        read_movie(tmp_path)


@pytest.mark.parametrize("both_ways", [False, True])
def test_bruker_volumes(both_ways, tmp_path):
    order = [[1, 2, 3], [3, 2, 1] if both_ways else [1, 2, 3]]
    volumes = [[(time, plane) for plane in order[time % 2]] for time in range(COUNT)]
    write_bruker(tmp_path, volumes, [2], kind="TSeries ZSeries Element", both_ways=both_ways)
    assert_split(tmp_path, [1, 2, 3], [2], 20 / 3)


@pytest.mark.parametrize(
    "pattern",
    [
        "TSeries-001_Cycle{time:05d}_Ch{channel}_{plane:06d}.ome.tif",
        "Chan{letter}_001_001_{plane:03d}_{time:03d}.tif",
        "mouse3_t{time}_z{plane}_c{channel}.tif",
    ],
    ids=["Bruker without its XML", "ThorImage", "Fiji"],
)
def test_names_give_the_layout(pattern, tmp_path):
    for time, plane, channel in product(range(COUNT), (1, 2), (1, 2)):
        name = pattern.format(time=time + 1, plane=plane, channel=channel, letter=" AB"[channel])
        tifffile.imwrite(tmp_path / name, page(time, plane, channel), metadata=None)
    assert_split(tmp_path, [1, 2], [1, 2])


HYPERSTACK = xr.DataArray(
    np.reshape(scanned(COUNT, [1, 2, 3], [1, 2]), (COUNT, 3, 2, 8, 10)), dims=list("tzcyx")
)


@pytest.mark.parametrize(
    ("axes", "settings"),
    [("tzcyx", {"imagej": True}), ("ctzyx", {"ome": True}), ("zctyx", {})],
    ids=["ImageJ", "OME", "tifffile"],
)
def test_hyperstacks(axes, settings, tmp_path):
    values, metadata = HYPERSTACK.transpose(*axes).to_numpy(), {"axes": axes.upper()}
    tifffile.imwrite(tmp_path / "a.tif", values, metadata=metadata, **settings)
    assert_split(tmp_path / "a.tif", [1, 2, 3], [1, 2])


def test_arrays_with_named_and_unnamed_axes():
    assert_split(HYPERSTACK.transpose(*"cxyzt"), [1, 2, 3], [1, 2])
    unnamed = HYPERSTACK.to_numpy()[:, :, 0]
    assert numbers(read_movie(unnamed, plane=3)) == expected(COUNT, 3, 1)
    with pytest.raises(DataError, match=r"either .*--plane.* or .*--channel"):
        read_movie(unnamed)


def test_the_chosen_plane_gives_its_cells_at_the_files_rate(film, tmp_path):
    pages = np.stack([film.movie[:, ::-1], film.movie], axis=1).reshape(-1, 40, 52) * 50
    settings = {
        "hFastZ.enable": "true",
        "hStackManager.numSlices": 2,
        "hRoiManager.scanFrameRate": 14,
    }
    path = write_scanimage(tmp_path / "a.tif", pages.astype("i2"), settings)
    cells = find_cells(path, plane=2)
    film.partners(cells)
    assert (cells.frame_rate, cells.plane, cells.channel) == (7, 2, 1)
    with pytest.warns(DPPWarning, match="metadata give 7 Hz"):
        find_cells(path, 14, plane=2, diameter=9)
