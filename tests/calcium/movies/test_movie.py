import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from PIL import Image

from dppflow import DataError
from dppflow.calcium.correction.pipeline import correct
from dppflow.calcium.movies import tiff
from dppflow.calcium.movies.movie import read_movie
from dppflow.calcium.search.binning import binned
from dppflow.runners.session import open_runner

FRAMES = np.random.default_rng(0).integers(0, 65536, (32, 9, 13), dtype=np.uint16)


def stack(**settings):
    def write(folder):
        tifffile.imwrite(folder / "movie.tif", FRAMES, **settings)
        return folder / "movie.tif"

    return write


def appended(folder):
    for frame in FRAMES:
        tifffile.imwrite(folder / "movie.tif", frame, append=True)
    return folder / "movie.tif"


def tiff_frames(folder):
    for number, frame in enumerate(FRAMES):
        tifffile.imwrite(folder / f"run2_frame{number}.tiff", frame)
    (folder / "notes.txt").write_text("not a frame")
    (folder / "._run2_frame0.tiff").write_text("left by macOS")
    return folder


def png_frames(folder):
    for number, frame in enumerate(FRAMES):
        Image.fromarray(frame).save(folder / f"{number}.png")
    return folder


def short_stacks(folder):
    for start in range(0, 32, 8):
        tifffile.imwrite(folder / f"from{start}.tif", FRAMES[start : start + 8])
    return folder


def hdf5(folder):
    with h5py.File(folder / "movie.h5", "w") as file:
        file.create_dataset("imaging/data", data=FRAMES, chunks=(5, 9, 13), compression="gzip")
        file["rate"] = [7.0]
    return folder / "movie.h5"


def bare_zarr(folder):
    zarr.create_array(folder / "movie.zarr", data=FRAMES, chunks=(7, 4, 5), zarr_format=2)
    return folder / "movie.zarr"


def named_zarr(folder):
    movie = xr.DataArray(FRAMES.T, dims=("x", "y", "time"), name="movie")
    movie.to_zarr(folder / "movie.zarr", consolidated=False)
    return folder / "movie.zarr"


FILES = {
    "plain": stack(),
    "no metadata": stack(metadata=None),
    "big-endian": stack(byteorder=">"),
    "bigtiff": stack(bigtiff=True),
    "lzw": stack(compression="lzw"),
    "big-endian deflate": stack(compression="zlib", byteorder=">"),
    "ome": stack(ome=True, metadata={"axes": "TYX"}),
    "imagej": stack(imagej=True),
    "imagej on one page": stack(imagej=True, truncate=True),
} | {
    write.__name__: write
    for write in (appended, tiff_frames, png_frames, short_stacks, hdf5, bare_zarr, named_zarr)
}


@pytest.mark.parametrize("write", FILES.values(), ids=FILES)
def test_files_give_the_same_pixels_lazily(write, tmp_path, monkeypatch):
    monkeypatch.setattr(tiff, "_BLOCK_CELLS", 5 * 9 * 13)
    movie = read_movie(write(tmp_path))
    assert isinstance(movie.frames, da.Array)
    np.testing.assert_array_equal(movie.frames, FRAMES)
    np.testing.assert_array_equal(movie.table().values[:, 2 * 13 + 5], FRAMES[:, 2, 5])


@pytest.mark.parametrize(
    "array",
    [
        np.asfortranarray(FRAMES),
        FRAMES[:, None],
        da.from_array(FRAMES, chunks=((1, 20, 11), 4, 6)),
        xr.DataArray(FRAMES.transpose(1, 2, 0), dims=("height", "width", "frame")),
    ],
    ids=["fortran", "one channel", "dask", "time last"],
)
def test_arrays_give_the_same_means_and_bins(array):
    movie, mean = read_movie(array), FRAMES.mean(axis=0)
    with open_runner([movie.table()], work=0) as runner:
        correction, _ = correct(
            movie, runner, decay_frames=5, register=True, listed=np.zeros(32, bool), detect=True
        )
    np.testing.assert_allclose(correction.mean, mean)
    expected = (FRAMES[:30].reshape(10, 3, 9, 13).mean(axis=1) - mean)[:, 2:8, 1:6]
    bins = binned(movie, correction, np.s_[2:8, 1:6], 3)
    np.testing.assert_allclose(bins, expected.reshape(10, -1), atol=0.01)


@pytest.mark.parametrize(
    "settings",
    [{}, {"compression": "zlib", "metadata": None}, {"imagej": True, "truncate": True}],
    ids=["plain", "compressed", "one page"],
)
def test_a_stack_that_is_cut_short_is_refused(settings, tmp_path):
    path = tmp_path / "movie.tif"
    tifffile.imwrite(path, np.tile(FRAMES, (4, 1, 1)), **settings)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(DataError, match=r"Cannot read The movie \(movie.tif\)"):
        read_movie(path)


@pytest.mark.parametrize("settings", [{"imagej": True}, {"ome": True}, {}])
def test_channels_are_not_taken_for_frames(settings, tmp_path):
    both = np.stack([FRAMES, FRAMES], axis=1)
    tifffile.imwrite(tmp_path / "two.tif", both, metadata={"axes": "TCYX"}, **settings)
    with pytest.raises(DataError, match="several channels or planes"):
        read_movie(tmp_path / "two.tif")


def test_what_is_no_movie_is_refused_by_name(tmp_path):
    with pytest.raises(DataError, match="no TIFF or PNG frames"):
        read_movie(tmp_path)
    with pytest.raises(DataError, match="does not exist"):
        read_movie(tmp_path / "absent.tif")
    tifffile.imwrite(tiff_frames(tmp_path) / "zoom.tif", FRAMES[0, :8])
    with pytest.raises(DataError, match=r"zoom.tif is 8 × 13 uint16"):
        read_movie(tmp_path)
    with pytest.raises(DataError, match="has 1 frame"):
        read_movie(tmp_path / "zoom.tif")
    with pytest.raises(DataError, match="not in a format"):
        read_movie(tmp_path / "notes.txt")
    tifffile.imwrite(tmp_path / "rgb.tif", np.zeros((32, 9, 13, 3), np.uint8), photometric="rgb")
    with pytest.raises(DataError, match="in colour"):
        read_movie(tmp_path / "rgb.tif")
    with pytest.raises(DataError, match="not flattened"):
        read_movie(FRAMES.reshape(32, -1))
