import numpy as np
import pytest
from scipy import ndimage

from dppflow import DPPWarning
from dppflow.calcium import find_cells


def weights(cells):
    inside = cells.footprints * (cells.footprints >= 0.4)
    return inside / inside.sum(axis=(1, 2), keepdims=True)


def test_raw_is_the_movies_weighted_mean_within_the_outline(film, cells):
    means = np.einsum("cyx,tyx->ct", weights(cells), film.movie)
    np.testing.assert_allclose(cells.raw, means, rtol=1e-5)


def test_dff_is_the_cells_own_change_over_its_fading_baseline(film):
    glow = ndimage.gaussian_filter1d(np.random.default_rng(1).normal(0, 4, 300), 2)
    fading = np.linspace(0, -30, 300)
    cells = find_cells(film.movie + (glow + fading)[:, None, None], 7)
    order = film.partners(cells)
    change = np.sum(weights(cells)[order] * film.footprints, axis=(1, 2))[:, None] * film.traces
    np.testing.assert_allclose(cells.baseline, np.tile(100 + fading, (3, 1)), rtol=0.015)
    errors = cells.dff[order] - change / (100 + fading)
    assert np.sqrt(np.mean(errors**2)) < glow.std() / 100 / 4
    np.testing.assert_allclose(cells.neuropil, np.tile(100 + glow + fading, (3, 1)), atol=0.8)


def test_dff_is_undefined_without_a_positive_baseline(film):
    with pytest.warns(DPPWarning, match=r"3 cell.* baseline at or below zero"):
        cells = find_cells(film.movie - 105, 7)
    assert np.isnan(cells.dff).all()
    assert np.isfinite(cells.fluorescence).all()
