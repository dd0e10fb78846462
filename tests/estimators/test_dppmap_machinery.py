"""A map takes the inputs, runners and checkpoints of the other estimators, and refuses clearly."""

import pickle
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score

import dppflow
from dppflow import DataError, DPPMap
from tests.estimators.planted import assert_same_map, plant
from tests.runners.processes import LOOPBACK, contents

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STUDY = plant()
X, Y = STUDY.X.to_numpy(), STUDY.Y.to_numpy()


@pytest.fixture(scope="module")
def model():
    return DPPMap().fit(X, Y)


@pytest.fixture(scope="module")
def awkward():
    """A study with positions, relatives, covariates and gaps: its inputs, and its map."""
    study = dppflow.simulate_study(n=120, p=600, m=80, components=1, cis=0.3, family_size=4)
    rng = np.random.default_rng(0)
    tables = [
        replace(each, values=np.where(rng.random(each.shape) < 0.02, np.nan, each.values))
        for each in (study.X, study.Y)
    ]
    keywords = {"covariates": study.covariates, "groups": study.groups}
    with pytest.warns(dppflow.DPPWarning, match="missing"):
        expected = DPPMap().fit(*tables, **keywords)
    assert len(expected.table("pairs")) > 5
    lazy = [replace(each, values=da.from_array(each.values, (50, 37))) for each in tables]
    return lazy, keywords, expected


FORMS = {
    "small types": lambda: (X.astype(np.int8), Y.astype(np.float32)),
    "by columns": lambda: (np.asfortranarray(X, np.uint8), np.asfortranarray(Y)),
    "sparse": lambda: (sparse.csr_array(X), Y),
    "lazy X": lambda: (da.from_array(X, (-1, 70)), Y),
    "lazy Y": lambda: (X, da.from_array(Y, (-1, 33))),
    "ragged": lambda: (
        da.from_array(X, ((150, 1, 49), (1, 200, 39))),
        da.from_array(Y, (64, (60, 39, 1))),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_input_changes_only_rounding(form, model):
    assert_same_map(DPPMap().fit(*FORMS[form]()), model)


@pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")
def test_chunks_change_only_rounding_in_an_awkward_study(awkward):
    lazy, keywords, expected = awkward
    assert_same_map(DPPMap().fit(*lazy, **keywords), expected)


@pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")
def test_worker_processes_change_only_rounding(model, awkward):
    lazy, keywords, expected = awkward
    options = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "threads_per_worker": 1}
    with Client(n_workers=2, **options) as client:
        assert_same_map(DPPMap().fit(*lazy, **keywords), expected)
        assert_same_map(DPPMap().fit(X, Y), model)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_grid_of_responses_keeps_its_shape(model):
    images = xr.DataArray(Y.reshape(-1, 10, 10), dims=("sample", "row", "column"))
    found = DPPMap().fit(X, images)
    pairs = found.table("pairs")
    assert_array_equal(10 * pairs["row"] + pairs["column"], pairs["response"])
    assert {(62, 5, 0), (200, 6, 0)} <= set(pairs.set_index(["predictor", "row", "column"]).index)
    assert found.predict(X).shape == images.shape


def test_the_inputs_are_left_as_they_were(model):
    markers, responses = X.astype(np.float32), Y.copy()
    markers.flags.writeable = responses.flags.writeable = False
    assert_same_map(DPPMap().fit(markers, responses), model)


def test_a_checkpoint_resumes_and_refuses_other_data(model, tmp_path):
    assert_same_map(DPPMap().fit(X, Y, checkpoint=tmp_path), model)
    passes = sorted(tmp_path.glob("pass-*"))
    assert len(passes) > 3
    kept = {path: path.stat().st_mtime_ns for path in passes[: len(passes) // 2]}
    for path in passes[len(kept) :]:
        path.unlink()

    assert_same_map(DPPMap().fit(X, Y, checkpoint=tmp_path), model)
    assert sorted(tmp_path.glob("pass-*")) == passes
    assert {path: path.stat().st_mtime_ns for path in kept} == kept

    before = contents(tmp_path)
    strict = DPPMap(fdr=1e-6).fit(X, Y, checkpoint=tmp_path)
    assert len(strict.table("pairs")) == (model.table("pairs")["q"] <= 1e-6).sum()
    with pytest.raises(DataError, match="other data"):
        DPPMap().fit(X, Y + 1, checkpoint=tmp_path)
    with pytest.raises(DataError, match=r"other options \(random_state\)"):
        DPPMap(random_state=1).fit(X, Y, checkpoint=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")
def test_a_finished_checkpoint_of_an_awkward_study_computes_nothing(awkward, tmp_path):
    lazy, keywords, expected = awkward
    DPPMap().fit(*lazy, **keywords, checkpoint=tmp_path)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert_same_map(DPPMap().fit(*lazy, **keywords, checkpoint=tmp_path), expected)
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == written


@pytest.mark.parametrize("empty", [False, True])
def test_saving_and_pickling_keep_the_map(empty, tmp_path):
    found = DPPMap(fdr=0.01, random_state=3).fit(STUDY.X, STUDY.Y.iloc[:, 75 * empty :])
    assert found.table("pairs").empty == empty
    found.save(tmp_path / "model.zarr")
    for copy in (dppflow.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(found))):
        assert type(copy) is DPPMap and copy.get_params() == found.get_params()
        assert_same_map(copy, found, rtol=1e-12)
        pd.testing.assert_frame_equal(copy.predict(STUDY.X), found.predict(STUDY.X))


def test_lazy_input_is_predicted_lazily(model):
    predicted = model.predict(da.from_array(X, (64, 50)))
    assert isinstance(predicted, da.Array)
    assert_allclose(predicted, model.predict(X), atol=1e-9)


def test_a_clone_is_unfitted_and_a_second_fit_forgets_the_first(model):
    copy = clone(model)
    with pytest.raises(NotFittedError):
        copy.table("pairs")
    copy.fit(STUDY.X.iloc[:, :70], STUDY.Y["g50"])
    assert_same_map(copy.fit(X, Y), model, rtol=1e-12)


def test_scikit_learn_can_cross_validate_it():
    assert (cross_val_score(DPPMap(), X, Y[:, :20], cv=2) > 0.05).all()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("fdr", each) for each in (0, 1, 5, -0.05, np.nan, "0.05", None, True)),
        *(("random_state", each) for each in (-1, 0.5, "0")),
        *(("factors", each) for each in (-1, 2.5, "many", None)),
        *(("maf", each) for each in (-0.1, 0.5, "0.01")),
        ("dominance", "yes"),
    ],
)
def test_a_bad_option_is_named_before_anything_is_read(name, value):
    with pytest.raises(DataError, match=name):
        DPPMap(**{name: value}).fit("no such X.csv", "no such Y.csv")


def with_cell(frame, value):
    frame = frame.astype(float)
    frame.iloc[3, 5] = value
    return frame


REFUSED = {
    "too little to tell": lambda: (X[:3], Y[:3]),
    "199": lambda: (X, Y[1:]),
    "s0.*inner": lambda: (STUDY.X, STUDY.Y.iloc[1:]),
    "nothing to map": lambda: (np.ones_like(X), Y),
    "only missing": lambda: (X, Y * np.nan),
    "s3.*rs5|rs5.*s3": lambda: (with_cell(STUDY.X, np.inf), STUDY.Y),
    "s3.*g5|g5.*s3": lambda: (STUDY.X, with_cell(STUDY.Y, -np.inf)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_data_that_cannot_be_mapped_are_refused(cause):
    with pytest.raises(DataError, match=cause):
        DPPMap().fit(*REFUSED[cause]())


def test_covariates_that_leave_no_freedom_are_refused():
    covariates = np.random.default_rng(0).normal(size=(30, 28))
    with pytest.raises(DataError, match="fewer covariates"):
        DPPMap().fit(X[:30], Y[:30], covariates=covariates)


def test_responses_that_are_scored_in_parts_change_only_rounding(monkeypatch):
    responses = np.hstack([np.random.default_rng(0).normal(size=(len(X), 750)), Y])
    responses[:5, ::3] = np.nan
    with pytest.warns(dppflow.DPPWarning, match="missing"):
        whole = DPPMap().fit(X, responses)
        monkeypatch.setattr("dppflow.routes.pairs.pool.BLOCK_CELLS", 1)
        assert_same_map(DPPMap().fit(X, responses), whole)
    assert whole.table("pairs")["shared"].sum() > 5


def test_a_locus_keeps_the_responses_for_which_the_search_had_no_room(monkeypatch):
    rng = np.random.default_rng(0)
    doses = rng.binomial(2, 0.4, (200, 150)).astype(float)
    responses = rng.standard_normal((200, 900))
    responses[:, ::3] += np.outer(doses[:, 70], rng.choice([-0.8, 0.8], 300))
    monkeypatch.setattr("dppflow.routes.pairs.pool.SEARCHED", 100)
    found = DPPMap().fit(doses, pd.DataFrame(responses).add_prefix("y")).table("pairs")
    true = found["response"].str[1:].astype(int) % 3 == 0
    assert found["locus"][true].nunique() == 1
    assert true.sum() >= 295
    assert (~true).mean() <= 0.08
