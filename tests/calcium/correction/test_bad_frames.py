import numpy as np
import pytest
import tifffile

from dppflow import DataError, DPPWarning
from dppflow.calcium import find_cells

STIMULATED = (np.arange(30, 300, 60)[:, None] + np.arange(3)).ravel()


def striped(movie, height, columns=slice(None)):
    movie, rng = movie.copy(), np.random.default_rng(0)
    for frame in STIMULATED:
        for row in rng.choice(movie.shape[1] - 4, 3):
            movie[frame, row : row + 4, columns] += height
    return movie


def replaced(movie, frames):
    movie = movie.copy()
    movie[STIMULATED] = frames
    return movie


ARTEFACTS = {
    "stripes": lambda movie: striped(movie, 10),
    "dark stripes": lambda movie: striped(movie, -10),
    "stripes over most of a line": lambda movie: striped(movie, 10, slice(20, None)),
    "flashes": lambda movie: replaced(movie, movie[STIMULATED] + 10),
    "blank": lambda movie: replaced(movie, 0),
    "saturated": lambda movie: replaced(movie, 4095),
    "shutter closed": lambda movie: replaced(
        movie, np.random.default_rng(0).normal(10, 1, movie[STIMULATED].shape)
    ),
}


@pytest.mark.parametrize("moving", [False, True], ids=["still", "moving"])
@pytest.mark.parametrize("spoil", ARTEFACTS.values(), ids=ARTEFACTS)
def test_just_the_spoilt_frames_are_found(spoil, moving, tissue, shifts, corrected):
    correction, (note,) = corrected(spoil(tissue.filmed(shifts if moving else None)))
    np.testing.assert_array_equal(np.flatnonzero(correction.bad), STIMULATED)
    assert "15 frame(s)" in note
    assert "30-32, 90-92" in note


@pytest.mark.parametrize("dark", [range(40), range(260, 300), range(180)], ids=str)
def test_dark_frames_are_found_where_activity_is_all_the_structure(dark, tissue, corrected):
    movie = tissue.filmed(light=tissue.light - tissue.texture + 100)
    assert not corrected(movie)[0].bad.any()
    movie[dark] = np.random.default_rng(0).normal(10, 1, movie[dark].shape)
    assert np.flatnonzero(corrected(movie)[0].bad).tolist() == list(dark)


def test_a_burst_of_the_whole_field_is_activity(tissue, corrected):
    burst = 30 * (6 / 7) ** np.arange(200)
    movie = tissue.filmed()
    movie[100:] += burst[:, None, None]
    assert not corrected(movie)[0].bad.any()


def test_stripes_cost_no_cell_and_leave_no_mark_on_the_traces(tissue):
    movie = striped(tissue.filmed(), 50)
    with pytest.warns(DPPWarning, match="15 frame"):
        cells = find_cells(movie, 7)
    order = tissue.film.partners(cells)
    seen = np.vstack([cells.traces[order], tissue.film.traces])[:, ~cells.bad_frames]
    assert np.diag(np.corrcoef(seen), 4).min() > 0.97
    np.testing.assert_allclose(cells.raw[:, 31], cells.raw[:, [29, 33]].mean(axis=1), rtol=1e-5)


def test_nothing_is_taken_from_listed_frames(tissue):
    first, second = (
        find_cells(replaced(tissue.filmed(), value), 7, bad_frames=STIMULATED)
        for value in (np.nan, 1e6)
    )
    tissue.film.partners(first)
    np.testing.assert_array_equal(np.flatnonzero(first.bad_frames), STIMULATED)
    np.testing.assert_array_equal(first.dff, second.dff)


def test_the_finding_can_be_switched_off(tissue):
    cells = find_cells(striped(tissue.filmed(), 10), 7, diameter=9, find_bad_frames=False)
    assert not cells.bad_frames.any()


@pytest.mark.parametrize("count", [280, 300])
def test_too_few_good_frames_are_refused(film, count):
    with pytest.raises(DataError, match=f"only {300 - count} frame"):
        find_cells(film.movie, 7, bad_frames=range(count))


def test_stripes_on_real_tissue(shared, corrected):
    movie = tifffile.imread(shared / "data/neurofinder_00_00/movie.tif")[:300, :120]
    np.testing.assert_array_equal(
        np.flatnonzero(corrected(striped(movie, 1500))[0].bad), STIMULATED
    )
