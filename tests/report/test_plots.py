from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from dppflow import DPP, DataError
from dppflow.model.cross_validation import r2_errors
from dppflow.model.fitted import Stability
from dppflow.report import plot_coefficients, plot_component, plot_cv, plot_scores, plot_stability
from tests import models
from tests.models import frames, quietly
from tests.report.pages import names


def test_the_curves_are_the_candidates_and_the_chosen_one_is_marked():
    table = models.with_covariates().table("cv")
    by_penalty, by_rank = plot_cv(models.with_covariates()).axes
    drawn = {tuple(point) for line in by_penalty.lines for point in line.get_xydata()}
    assert drawn >= set(zip(table.lam, table.r2, strict=True))
    (mark,) = (line for line in by_penalty.lines if line.get_label() == "chosen")
    assert_allclose(mark.get_xydata(), table[table.chosen][["lam", "r2"]])
    assert_allclose(by_rank.lines[0].get_xydata()[:, 1], table.groupby("rank").r2.max())


@pytest.mark.parametrize(
    ("settings", "label"),
    [({"screening": "loci"}, "a map's shared loci"), ({"ridge": 4.0}, "ridge regression")],
)
def test_a_choice_with_no_penalty_and_a_rank_of_its_own_is_a_level_line(settings, label):
    model = deepcopy(models.with_covariates())
    table = model.table("cv")
    for key, value in {"rank": 7, "lam": np.nan, **settings}.items():
        table.loc[table.chosen, key] = value
    results = model.cv_results_ | {key: table[key].to_numpy() for key in table}
    model._result = replace(model._fitted, cv_results=results)
    (line,) = (each for each in plot_cv(model).axes[0].lines if each.get_label() == label)
    assert list(line.get_ydata()) == [table.r2[table.chosen].item()] * 2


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
    axes, _, counts, _ = plot_stability(model, top=12).axes
    for share, count in counts.lines[0].get_xydata():
        assert count == np.sum(model.stability_.predictor_frequency >= share)
    widths = [bar.get_width() for bar in axes.patches]
    assert_allclose(widths, table.frequency[names(axes.get_yticklabels())])
    assert_allclose(widths, table.frequency[:12])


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


def test_stability_bars_reach_the_least_stable_of_many():
    model = deepcopy(models.plain())
    frequency = np.r_[np.ones(6), 0.95, 0.9, 0.85, 0.8, 0.1, 0]
    model._attach_stability(Stability(frequency, np.zeros(20), 0.75, 20, 1, 1))
    least = frequency[model.selected_predictors_ | (frequency >= 0.75)].min()
    axes = plot_stability(model, top=3).axes[0]
    assert names(axes.get_yticklabels())[0] == "6 always selected"
    assert [bar.get_width() for bar in axes.patches] == [1, 0.95, least]


@pytest.mark.parametrize(
    ("labels", "smooth", "ordered"),
    [
        (np.geomspace(1, 50, 40), False, True),
        ([f"day{3 * day}" for day in range(40)], False, True),
        ([f"probe{at * 7 % 40}" for at in range(40)], True, True),
        ([f"gene{at * 7 % 40}" for at in range(40)], False, False),
    ],
)
def test_responses_with_an_order_keep_it(labels, smooth, ordered):
    rng = np.random.default_rng(0)
    effects = np.sin(np.arange(40) / 4) + 2 if smooth else rng.uniform(1, 3, 40)
    X = rng.normal(size=(50, 3))
    model = quietly(
        DPP(1), X, pd.DataFrame(X[:, :1] * effects + rng.normal(size=(50, 40)) / 10, columns=labels)
    )
    axes = plot_component(model).axes[1]
    assert bool(axes.patches) != ordered
    if ordered:
        assert np.corrcoef(axes.lines[0].get_ydata(), effects)[0, 1] > 0.99
    row = plot_coefficients(model).axes[0].images[0].get_array()[0]
    assert (np.corrcoef(row, effects)[0, 1] > 0.99) == ordered


def test_the_kept_scores_are_the_samples_own_and_x_names_an_outlier():
    X, model = frames()[0].copy(), models.plain()
    scores = model.scores(X).to_numpy()
    assert_allclose(model.to_xarray().sample_scores, scores[np.argsort(scores[:, 0])])
    drawn = plot_scores(model).axes[0].collections[0].get_offsets()
    standardized = (scores - scores.mean(axis=0)) / scores.std(axis=0)
    assert np.abs(drawn[:, None] - standardized).max(axis=2).min(axis=0).max() < 0.05
    X.loc["s7"] *= 20
    assert [text.get_text() for text in plot_scores(model, X).axes[0].texts] == ["s7"]
