import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.signal import lfilter
from sklearn.decomposition import NMF

from dppflow import DataError, DPPWarning
from dppflow.calcium import find_cells, load_cells
from dppflow.calcium.scoring import outlined, overlaps
from dppflow.calcium.search import projection, survey
from dppflow.calcium.simulation import simulate_scene
from dppflow.calcium.traces.activity import infer_activity
from dppflow.runners.dask.cluster import connect


def paired_correlations(first, second):
    return np.diag(np.corrcoef(first, second), len(first))


def assert_same(found, expected, scale=1.0):
    np.testing.assert_allclose(found.footprints, expected.footprints, atol=2e-3)
    np.testing.assert_allclose(found.traces / scale, expected.traces, atol=0.03)


def test_footprints_traces_and_spikes_are_recovered_in_the_movies_units(film, cells):
    order = film.partners(cells)
    np.testing.assert_allclose(cells.footprints.max(axis=(1, 2)), 1)
    np.testing.assert_allclose(cells.traces[order], film.traces, atol=0.15 * film.traces.max())
    assert paired_correlations(cells.spikes[order], film.spikes).min() > 0.98
    assert cells.spikes.min() == 0
    rises = cells.traces[:, 1:] - 6 / 7 * cells.traces[:, :-1]
    np.testing.assert_allclose(rises, cells.spikes[:, 1:], atol=1e-9)


@pytest.mark.parametrize(
    ("centres", "firing"),
    [
        ([(10, 11), (12, 38), (29, 24)], [0, 0, 0]),
        ([(12, 12), (12, 23), (28, 40)], [0, 0, 1]),
        ([(12, 12), (14, 17), (28, 40)], [0, 1, 2]),
    ],
    ids=["all fire together", "touching and firing together", "overlapping"],
)
def test_cells_are_told_apart(make_film, centres, firing):
    film = make_film(centres, firing=firing)
    cells = find_cells(film.movie, 7)
    assert paired_correlations(cells.traces[film.partners(cells)], film.traces).min() > 0.97


def test_a_cell_that_fires_all_the_time_and_pauses_is_found(make_film):
    film = make_film()
    firing = np.random.default_rng(1).uniform(0.9, 1.1, 300)
    firing[60:75] = firing[200:215] = 0
    trace = lfilter([1], [1, -6 / 7], firing, zi=[6])[0]
    cells = find_cells(
        film.movie + np.multiply.outer(trace - film.traces[2], film.footprints[2]), 7
    )
    assert np.corrcoef(trace, cells.raw[film.partners(cells)[2]])[0, 1] > 0.95
    assert not cells.warnings


def test_a_cell_that_moves_a_little_is_one_cell(make_film):
    film = make_film(height=10)
    film.movie[150:] = np.roll(film.movie[150:], 1, axis=2)
    film.partners(find_cells(film.movie, 7))


def test_cells_on_the_seams_of_patches_and_tiles_are_found_once(make_film, monkeypatch):
    film = make_film([(36, 36), (35, 10), (12, 37), (58, 58)], shape=(72, 72))
    whole = find_cells(film.movie, 7, diameter=9)
    film.partners(whole)
    monkeypatch.setattr(survey, "_TILE_BYTES", 1)
    assert_same(find_cells(film.movie, 7, diameter=9), whole)


@pytest.mark.parametrize("centres", [[(36, 36), (8, 60)], [(8, 60)]], ids=["a cell", "none"])
def test_a_large_field_is_searched_whatever_its_middle_holds(make_film, monkeypatch, centres):
    monkeypatch.setattr(survey, "_PILOT_SIDE", 24)
    film = make_film(centres, shape=(72, 72))
    film.partners(find_cells(film.movie, 7))


def test_neuropil_drift_and_a_dendrite_are_kept_apart(film):
    rng = np.random.default_rng(5)
    neuropil, firing = ndimage.gaussian_filter1d(rng.exponential(size=(2, 300)) ** 2, 2)
    tissue = 1 + ndimage.gaussian_filter(rng.normal(size=(40, 52)), 2)
    movie = film.movie + np.multiply.outer(neuropil + np.linspace(8, 0, 300), tissue)
    movie[:, 20:38, 42:44] += 2 * firing[:, None, None]
    cells = find_cells(movie, 7)
    assert paired_correlations(cells.traces[film.partners(cells)], film.traces).min() > 0.95
    assert np.corrcoef(firing, cells.background_traces)[0, 1:].max() > 0.9


def test_units_offsets_and_chunks_do_not_matter(film, cells):
    assert_same(find_cells(film.movie * 1e-9 + 1e-3, 7), cells, 1e-9)
    counts = (film.movie * 200 + 25_000).round().astype(np.uint16)
    assert counts.min() > 32_767
    chunked = find_cells(da.from_array(counts, chunks=(71, 17, 30)), 7)
    assert_same(chunked, find_cells((counts - 25_000.0) / 200, 7), 200)


def test_worker_processes_give_the_same_cells(film, cells, tmp_path):
    tifffile.imwrite(tmp_path / "movie.tif", film.movie, compression="zlib")
    with connect(workers=1):
        find_cells(tmp_path / "movie.tif", 7).save(tmp_path / "cells.zarr")
    assert_same(load_cells(tmp_path / "cells.zarr"), cells)


def test_dead_pixels_and_blank_borders_are_left_out(film):
    movie = film.movie.copy()
    movie[:, :, -2:] = 0
    movie[5, -1] = np.nan
    with pytest.warns(DPPWarning, match="52 pixel"):
        cells = find_cells(movie, 7)
    film.partners(cells)
    assert np.isfinite(cells.fluorescence).all()
    movie[17] = np.nan
    with pytest.raises(DataError, match="frame 17"):
        find_cells(movie, 7)


NOISES = {
    "gaussian": lambda rng, shape: rng.normal(size=shape),
    "few photons": lambda rng, shape: rng.poisson(0.1, shape),
    "heavy tails": lambda rng, shape: rng.standard_t(3, shape),
    "interpolated": lambda rng, shape: ndimage.gaussian_filter(rng.normal(size=shape), (0, 1, 1)),
    "time-averaged": lambda rng, shape: ndimage.uniform_filter(rng.normal(size=shape), (3, 1, 1)),
    "constant": lambda rng, shape: np.full(shape, 7),
}


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_noise_gives_no_cells(noise):
    with pytest.warns(DPPWarning, match="No active cell"):
        cells = find_cells(noise(np.random.default_rng(3), (300, 32, 36)), 7)
    assert cells.footprints.shape == (0, 32, 36)
    assert cells.spikes.shape == (0, 300)


@pytest.mark.parametrize(
    ("n_frames", "side", "n_cells", "diameter", "snr", "rate"),
    [
        (559, 70, 1, 12, 0.5, 8),
        (400, 48, 10, 4, 3.0, 8),
        (400, 100, 4, 26, 0.5, 8),
        (1500, 56, 5, 12, 0.6, 30),
        (200, 56, 5, 12, 1.5, 2),
    ],
    ids=["one dim cell", "small cells", "large cells", "30 Hz", "2 Hz"],
)
def test_defaults_suit_other_fields(n_frames, side, n_cells, diameter, snr, rate):
    scene = simulate_scene(
        n_frames, (side, side), n_cells=n_cells, diameter=diameter, snr=snr, decay_frames=rate
    )
    cells = find_cells(scene.frames(), rate)
    overlap = overlaps(outlined(scene.footprints), outlined(cells.sparse_footprints))
    assert len(cells) == n_cells
    assert overlap.max(axis=1).min() > 0.4
    assert cells.diameter == pytest.approx(diameter, rel=0.25)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_dim_overlapping_cells_beat_nmf_of_the_raw_movie():
    scene = simulate_scene(559, (56, 56), n_cells=7, snr=0.6, seed=1)
    movie, model = scene.frames(), NMF(8, init="nndsvd", random_state=0)
    nmf_spikes = infer_activity(model.fit_transform(movie.reshape(559, -1)).T, 8).spikes
    cells = find_cells(movie, 8)

    def best(truth, found):
        with np.errstate(invalid="ignore"):
            return np.nanmax(np.corrcoef(truth, found)[:7, 7:], axis=1).mean()

    footprints = scene.footprints.toarray()
    ours = best(footprints, cells.sparse_footprints.toarray())
    assert ours > max(0.85, best(footprints, model.components_))
    assert best(scene.spikes, cells.spikes) > max(0.8, best(scene.spikes, nmf_spikes))


def test_the_most_active_neurofinder_cells_are_matched(shared):
    folder = shared / "data/neurofinder_00_00"
    movie, masks = tifffile.imread(folder / "movie.tif"), np.load(folder / "rois.npz")["masks"]
    traces = np.array([movie[:, mask].mean(axis=1) for mask in masks])
    activity = (traces.max(1) - np.median(traces, 1)) / np.median(np.abs(np.diff(traces)), 1)
    footprints = find_cells(folder / "movie.tif", 7).footprints
    found = footprints >= 0.4 * footprints.max(axis=(1, 2), keepdims=True)
    overlap = [
        ((found & mask).sum(axis=(1, 2)) / (found | mask).sum(axis=(1, 2))).max()
        for mask in masks[np.argsort(-activity)[:10]]
    ]
    assert np.sum(np.array(overlap) >= 0.3) >= 9
    assert len(found) <= 60
    assert found[:, 182, 62].any()  # a bright cell that is never at rest


def test_thunders_tiny_cells_are_found(shared):
    cells = find_cells(shared / "data/thunder_mouse/movie.tif", 7)
    assert cells.diameter <= 4
    assert len(cells) >= 20


def test_no_convergence_is_a_warning(film, monkeypatch):
    monkeypatch.setattr(projection, "_MAX_ITER", 20)
    with pytest.warns(DPPWarning, match="did not converge"):
        find_cells(film.movie, 7, diameter=9)


def test_the_decay_can_be_given_in_seconds_or_frames(film, cells):
    assert_same(find_cells(film.movie, 14, decay_time=0.5), cells)
    assert_same(find_cells(film.movie, decay_frames=7), cells)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "--frame-rate"),
        ({"decay_time": 1}, "--decay-frames"),
        ({"frame_rate": 7, "decay_time": 1, "decay_frames": 7}, "not both"),
        ({"frame_rate": 0}, "frame_rate is 0"),
        ({"frame_rate": np.nan}, "frame_rate is nan"),
        ({"frame_rate": "7"}, "frame_rate is '7'"),
        ({"frame_rate": 7, "decay_time": 700}, "in seconds"),
        ({"frame_rate": 7, "diameter": 90}, "only 40 × 52"),
    ],
)
def test_bad_settings_are_refused(film, settings, message):
    with pytest.raises(DataError, match=message):
        find_cells(film.movie, **settings)
