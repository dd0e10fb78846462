from functools import cache

import numpy as np
import pytest
from matplotlib.text import Annotation
from numpy.testing import assert_allclose

from dppflow import DPP, DPPCV, DataError
from dppflow.report import plot_biplot, plot_trade_off, write_report
from tests import models
from tests.models import frames, quietly


@cache
def short():
    return quietly(DPPCV(max_predictors=4), *frames()[:2])


def arrows(axes):
    return np.array([each.xy for each in axes.texts if isinstance(each, Annotation)])


def test_the_arrows_multiply_to_the_coefficients_and_the_points_are_the_scores():
    X, model = frames()[0], models.plain()
    left, right = plot_biplot(model, X, top=100).axes
    coef = (model.coef_ * X.std(ddof=0).to_numpy()).T
    drawn, expected = np.sort(arrows(left) @ arrows(right).T, None), np.sort(coef[coef != 0])
    assert_allclose(drawn / drawn.max(), expected / expected.max(), atol=1e-9)
    scores = model.scores(X).to_numpy()
    for axes in (left, right):
        assert_allclose(
            axes.collections[0].get_offsets(), (scores - scores.mean(0)) / scores.std(0)
        )


def test_names_stay_text_and_do_not_overlap():
    figure = plot_biplot(models.plain(), top=12)
    figure.draw_without_rendering()
    for axes in figure.axes:
        names = [each for each in axes.texts if each.get_text() and "circle" not in each.get_text()]
        assert r"\$x\$" in [each.get_text() for each in names]
        boxes = [each.get_window_extent().shrunk(1, 0.85) for each in names]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_samples_are_coloured_by_group_or_by_value():
    X, _, covariates = frames()
    batch = covariates.batch.where(np.arange(60) > 4)
    axes = plot_biplot(models.plain(), X, color=batch).axes[1]
    counts = batch.value_counts().sort_index()
    assert [each.get_text() for each in axes.get_legend().texts] == list(counts.index)
    assert [len(each.get_offsets()) for each in axes.collections] == [5, *counts]
    axes = plot_biplot(models.plain(), X, color=covariates.age).axes[0]
    assert_allclose(axes.collections[1].get_array(), covariates.age)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (models.empty, {}, "empty"),
        (lambda: quietly(DPP(1), *frames()[:2]), {}, "two components"),
        (models.plain, {"components": (1, 3)}, "1 to 2"),
        (models.plain, {"components": (1, 1)}, "two different"),
        (models.plain, {"color": np.arange(60)}, "color needs X"),
    ],
)
def test_what_cannot_be_drawn_is_refused(model, options, cause):
    with pytest.raises(DataError, match=cause):
        plot_biplot(model(), **options)


def test_the_trade_off_is_drawn_from_its_tables_and_is_in_the_report(tmp_path):
    model = short()
    tables = {"sizes": "n_predictors", "ranks": "rank"}
    for axes, (name, x) in zip(plot_trade_off(model).axes, tables.items(), strict=True):
        table, (line, _, (bars,)) = model.table(name), axes.containers[0]
        assert_allclose(line.get_xydata(), table[[x, "r2"]])
        assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], table.r2_se)
    write_report(model, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Biplots of predictors and responses" in page
    assert "by size and rank" in page
    assert "keeps every predictor" not in page
