import base64
import io
import re
from copy import deepcopy

import numpy as np
import pytest
from PIL import Image

from dppflow import DPPCV, DataError
from dppflow.estimators.loading import from_xarray
from dppflow.report import write_report
from tests import models
from tests.models import HOSTILE, frames, quietly
from tests.report.pages import Page


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(models.stable(), path, title="</title><script>x()</script>")
    return path


def test_the_page_holds_all_that_it_shows(report):
    page, model = Page(report.read_text("utf-8")), models.stable()
    sections = {"cv", "fit", "component-1", "component-2", "scores", "coefficients", "stability"}
    assert sections <= set(page.values("id"))
    assert f"{model.table('cv').query('chosen').r2.item():.3f} cross-validated R²" in page.text
    assert page.values("id").index("component-1") < page.values("id").index("cv")
    assert not page.values("href")
    assert len(page.values("src")) == model.rank_ + 6
    for source in page.values("src"):
        picture = base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True)
        Image.open(io.BytesIO(picture)).verify()
    with pytest.raises(DataError, match="already exists"):
        write_report(model, report)


def test_chromium_draws_it_with_names_as_text(report, tab):
    tab.goto(report.as_uri())
    page, shot = Page(tab.content()), io.BytesIO(tab.screenshot())
    assert not page.tags & {"b", "i", "script"}
    assert set(HOSTILE) <= set(page.texts)
    pixels = np.asarray(Image.open(shot).convert("RGB"), dtype=int).reshape(-1, 3)
    for bar in ([0x2B, 0x6C, 0xB0], [0xC8, 0x50, 0x3C]):
        assert np.sum(np.abs(pixels - bar).max(axis=1) < 12) > 500


def test_an_empty_model_says_so_with_every_warning(tmp_path):
    X, Y, _ = frames()
    for model in (models.empty(), quietly(DPPCV(one_se=True), X, Y.iloc[:, 5:])):
        write_report(model, tmp_path / "r.html", overwrite=True)
        page = Page((tmp_path / "r.html").read_text("utf-8"))
        assert "The model is empty." in page.text
        assert model.warnings_
        assert set(model.warnings_) <= set(page.texts)


def test_a_million_responses_make_a_small_page(tmp_path):
    dataset = models.plain().to_xarray().drop_vars("response")
    model = from_xarray(dataset.isel(response=np.arange(1_000_000) % 20))
    write_report(model, tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 200_000
    assert "250,000 of 1,000,000 responses" in Page((tmp_path / "r.html").read_text("utf-8")).text


def test_a_strong_signal_in_few_responses_is_not_called_nothing(tmp_path):
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(80, 3)), rng.normal(size=(80, 8000))
    Y[:, :4] += 2 * X[:, :1]  # an R² of 0.8 in those four
    write_report(quietly(DPPCV(), X, Y), tmp_path / "r.html")
    text = Page((tmp_path / "r.html").read_text("utf-8")).text
    assert float(re.search(r"explains ([\d.]+)%", text)[1]) == pytest.approx(0.04, rel=0.2)
    assert int(re.search(r"about (\d+)% of the variance", text)[1]) == pytest.approx(80, abs=15)


def test_a_model_that_keeps_every_predictor_says_why(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 80))
    model = quietly(DPPCV(), X, X @ rng.normal(size=(80, 6)) + rng.normal(size=(60, 6)))
    assert model.selected_predictors_.all()
    write_report(model, tmp_path / "r.html")
    text = Page((tmp_path / "r.html").read_text("utf-8")).text
    assert "does not single a predictor out" in text
    assert re.search(r"Penalty [^R]*ridge regression \d", text)


def test_a_notebook_shows_the_findings_as_text():
    page = Page(models.with_covariates()._repr_mimebundle_()["text/html"])
    assert not page.tags & {"b", "i", "script", "style"}
    assert "<b>x</b>" in page.text
    assert "5 of 20 selected" in page.text
    assert "DPPCV" in DPPCV()._repr_html_()


def test_a_permutation_test_is_told_at_the_top(tmp_path):
    model = deepcopy(models.empty())
    model._attach_permutation(0.25, 99)
    write_report(model, tmp_path / "r.html")
    text = Page((tmp_path / "r.html").read_text("utf-8")).text
    assert text.index("p = 0.25") < text.index("What was fitted")
    assert "cannot be below 0.01" in text
