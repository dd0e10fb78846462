import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from dppflow import DPP, DataError
from dppflow.model.summary import r2_errors
from dppflow.report import plot_coefficients, plot_component, plot_cv, plot_stability
from tests import models
from tests.models import frames, quietly


def names(labels):
    return [label.get_text().replace("\\$", "$") for label in labels]


def test_the_curves_are_the_candidates_and_the_chosen_one_is_marked():
    table = models.with_covariates().table("cv")
    by_penalty, by_rank = plot_cv(models.with_covariates()).axes
    drawn = {tuple(point) for line in by_penalty.lines for point in line.get_xydata()}
    assert drawn >= set(zip(table.lam, table.r2, strict=True))
    (mark,) = (line for line in by_penalty.lines if line.get_label() == "chosen")
    assert_allclose(mark.get_xydata(), table[table.chosen][["lam", "r2"]])
    assert_allclose(by_rank.lines[0].get_xydata()[:, 1], table.groupby("rank").r2.max())


def test_folds_that_are_hard_for_every_model_add_no_error_to_r2():
    null = np.array([1.0, 3.0, 8.0, 4.0])
    by_fold = np.array([null, null / 2, null / 2 + [0.4, -0.4, 0.4, -0.4]])
    results = {"rank": [0, 1, 2], "fold_errors": by_fold, "r2": [0, 0.5, 0.5]}
    errors = r2_errors(results | {"mean_error": by_fold.mean(axis=1), "se_error": np.ones(3)})
    assert_allclose(errors, [0, 0, np.std([0.1, -0.1, 0.1, -0.1], ddof=1) / 2])


def test_the_bars_are_the_top_of_the_tables():
    model, figure = models.plain(), Figure()
    assert plot_component(model, 2, top=4, figure=figure) is figure
    for axes, table in zip(figure.axes, ("predictors", "responses"), strict=True):
        top = model.table(table).query("component == 2").head(4)
        assert names(axes.get_yticklabels()) == list(top.iloc[:, 0])
        assert_allclose([bar.get_width() for bar in axes.patches], top.iloc[:, -1])


def test_the_heat_map_holds_the_largest_standardized_coefficients():
    X, Y, _ = frames()
    scaled = pd.DataFrame(models.plain().coef_, Y.columns, X.columns).T.mul(X.std(ddof=0), axis=0)
    axes = plot_coefficients(models.plain(), predictors=3, responses=4).axes[0]
    rows, columns = names(axes.get_yticklabels()), names(axes.get_xticklabels())
    assert set(rows) == set((scaled**2).sum(axis=1).nlargest(3).index)
    assert_allclose(axes.images[0].get_array(), scaled.loc[rows, columns])


def test_a_grid_is_drawn_the_right_way_round():
    model = models.gridded()
    axes = plot_component(model).axes[1]
    expected = model.response_loadings_[:, 0] * model.table("components").strength[0]
    assert_allclose(axes.images[0].get_array(), expected.reshape(4, 5))
    assert (axes.get_ylabel(), names(axes.get_xticklabels())[0]) == ("y", "v")


def test_one_voxel_of_a_large_volume_stays_visible():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(30, 2)), rng.normal(size=(30, 500, 3, 8))
    Y[:, 333, 1, 6] += 9 * X[:, 0]
    image = plot_component(quietly(DPP(1), X, Y)).axes[1].images[0].get_array()
    row, column = np.unravel_index(image.argmax(), image.shape)
    assert len(image) < 500
    assert (row / len(image), column) == (pytest.approx(333 / 500, abs=0.005), 6)


def test_the_stability_bars_are_the_frequencies():
    model = models.stable()
    table = model.table("stability").query("kind == 'predictor'").set_index("name")
    axes, _, counts, _ = plot_stability(model, top=8).axes
    for share, count in counts.lines[0].get_xydata():
        assert count == np.sum(model.stability_.predictor_frequency >= share)
    widths = [bar.get_width() for bar in axes.patches]
    assert_allclose(widths, table.frequency[names(axes.get_yticklabels())])
    assert_allclose(widths, table.frequency[:8])


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda: plot_component(models.empty()), "empty"),
        (lambda: plot_component(models.plain(), 3), "1 to 2"),
        (lambda: plot_component(models.plain(), 0), "from 1 up"),
        (lambda: plot_cv(models.plain()), "not cross-validated"),
        (lambda: plot_stability(models.plain()), "stability_selection"),
    ],
)
def test_what_cannot_be_drawn_is_refused(draw, cause):
    with pytest.raises(DataError, match=cause):
        draw()
