import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage

from dppflow.calcium import find_cells
from dppflow.calcium.correction.shifting import shifted


def test_a_shifted_wave_is_the_wave_further_on():
    def wave(y, x):
        return np.sin(0.7 * y) * np.cos(0.4 * x)

    y, x = np.indices((20, 30))
    moved = shifted(wave(y, x).astype("f4"), (2.3, -1.6))
    np.testing.assert_allclose(moved[3:-6, 5:-3], wave(y + 2.3, x - 1.6)[3:-6, 5:-3], atol=0.02)
    np.testing.assert_array_equal(np.isnan(moved), (y > 17) | (x < 2))


def test_a_moving_movie_gives_its_shifts_and_the_still_movies_cells(tissue, shifts):
    cells = find_cells(tissue.filmed(shifts), 7)
    assert np.sqrt(np.mean((cells.shifts - shifts) ** 2)) < 0.1
    order = tissue.film.partners(cells)
    assert np.diag(np.corrcoef(cells.traces[order], tissue.film.traces), 4).min() > 0.98
    assert not cells.bad_frames.any()
    assert not cells.warnings


def test_a_still_movie_is_left_exactly_as_it_is(tissue):
    movie = tissue.filmed()
    cells, plain = find_cells(movie, 7), find_cells(movie, 7, register=False)
    assert not cells.shifts.any()
    assert (cells.registered, plain.registered) == (True, False)
    np.testing.assert_array_equal(cells.footprints, plain.footprints)
    np.testing.assert_array_equal(cells.dff, plain.dff)


def test_cells_that_show_only_while_they_fire_are_not_shifted_onto_one_another(
    make_film, corrected
):
    assert not corrected(make_film(height=20).movie)[0].moves


def test_frames_too_dim_to_locate_are_not_called_still(tissue, shifts, corrected):
    noise = np.random.default_rng(0).normal(0, 30, (300, 64, 80))
    assert not corrected(tissue.filmed(shifts) + noise)[0].registered


def test_one_jolt_is_found(tissue, corrected):
    jolt = np.zeros((300, 2))
    jolt[140:143] = 3, -4.5
    np.testing.assert_allclose(corrected(tissue.filmed(jolt))[0].shifts, jolt, atol=0.3)


def test_chunks_and_integers_do_not_matter(tissue, shifts, corrected):
    movie = tissue.filmed(shifts)
    counts = da.from_array((200 * movie + 30_000).astype(np.uint16), chunks=(71, 30, 50))
    np.testing.assert_allclose(corrected(counts)[0].shifts, corrected(movie)[0].shifts, atol=0.02)


def test_a_pattern_on_the_sensor_does_not_hold_the_frames_still(tissue, shifts, corrected):
    pattern = np.random.default_rng(4).normal(size=(64, 80))
    found = corrected(tissue.filmed(shifts) + pattern)[0].shifts
    assert np.sqrt(np.mean((found - shifts) ** 2)) < 0.3


def test_shear_is_a_warning(tissue, corrected):
    y, x = np.indices(tissue.texture.shape)
    slants = np.random.default_rng(3).normal(0, 0.08, 300)
    light = [
        ndimage.map_coordinates(frame, [y, x + slant * (y - 44)], order=1, mode="nearest")
        for frame, slant in zip(tissue.light, slants, strict=True)
    ]
    (note,) = corrected(tissue.filmed(light=np.array(light)))[1]
    assert "rigid shifts cannot mend" in note


def test_a_drifting_focus_is_a_warning(tissue, corrected):
    turn = np.linspace(0, 1, 300)[:, None, None]
    light = tissue.light + turn * (tissue.textured(9) - tissue.texture)
    assert any("focus drifted" in note for note in corrected(tissue.filmed(light=light))[1])


def test_planes_that_nothing_declares_are_a_warning(tissue, corrected):
    light = tissue.light.copy()
    light[::3] = tissue.textured(9)
    assert any("cycle of 3" in note for note in corrected(tissue.filmed(light=light))[1])


@pytest.mark.parametrize("name", ["neurofinder_00_00", "thunder_mouse"])
def test_real_movies_that_were_registered_move_by_under_a_pixel(name, shared, corrected):
    correction, notes = corrected(shared / "data" / name / "movie.tif")
    assert np.abs(correction.shifts).max() < 1
    assert not correction.bad.any()
    assert not notes


def test_shifts_of_real_tissue_are_found(shared, shifts, corrected):
    movie = tifffile.imread(shared / "data/neurofinder_00_00/movie.tif")[:300, 100:]
    moved = np.fft.ifft2(list(map(ndimage.fourier_shift, np.fft.fft2(movie), shifts))).real
    correction, notes = corrected(moved[:, 8:-8, 8:-8])
    assert np.sqrt(np.mean((correction.shifts - shifts) ** 2)) < 0.35
    assert not notes
