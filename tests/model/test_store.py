import json
import shutil
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from dppflow import DPP, DPPCV, DataError, DPPMap, load
from dppflow.estimators.loading import from_xarray
from dppflow.io.stores import sealed as store
from dppflow.model.summary import in_words, summarize
from tests import models
from tests.models import frames, quietly


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.zarr"
    models.with_covariates().save(path)
    return path


@pytest.fixture
def copy(saved, tmp_path):
    return Path(shutil.copytree(saved, tmp_path / "model.zarr"))


def contents(path):
    return {f.relative_to(path).as_posix(): f.read_bytes() for f in path.rglob("*") if f.is_file()}


@pytest.mark.parametrize("make", [models.empty, models.gridded, models.vector])
def test_a_loaded_model_is_the_saved_one(make, tmp_path):
    model, X = make(), frames()[0]
    model.save(tmp_path / "a [1].zarr")
    loaded = load(tmp_path / "a [1].zarr")
    assert type(loaded) is DPP
    assert (loaded.get_params(), loaded.warnings_) == (model.get_params(), model.warnings_)
    assert loaded.predict(X).equals(model.predict(X))
    xr.testing.assert_identical(loaded.to_xarray(), model.to_xarray())


def test_plain_xarray_opens_it_without_a_warning(saved):
    X, _, covariates = frames()
    model = models.with_covariates()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dataset = xr.open_zarr(saved).load()
    coef = xr.dot(dataset.response_loadings, dataset.predictor_weights, dim="component")
    assert_allclose(coef, model.coef_)
    assert list(dataset.predictor.values) == list(X)
    assert json.loads(dataset.attrs["options"])["search"] == "paper"
    assert_allclose(dataset.cv_fold_errors, model.cv_results_["fold_errors"])
    for rebuilt in (load(saved), from_xarray(dataset)):
        predicted = rebuilt.predict(X, covariates=covariates)
        assert predicted.equals(model.predict(X, covariates=covariates))
        pd.testing.assert_frame_equal(rebuilt.table("cv"), model.table("cv"))


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(np.arange(12) * 7),
        pd.date_range("2020-01-01", periods=12, freq="90min"),
        pd.MultiIndex.from_product([["a", "b"], range(6)]),
        pd.Index(["", "nan", "é", "基因", "a\nb", "NA", 1.0, 2, *"wxyz"]),
    ],
)
def test_labels_of_any_kind_still_match_after_loading(labels, tmp_path):
    X, Y, _ = frames()
    X = X.set_axis(labels, axis=1)
    model = quietly(DPP(2), X, Y)
    model.save(tmp_path / "m.zarr")
    assert_allclose(load(tmp_path / "m.zarr").predict(X.iloc[:, ::-1]), model.predict(X))


def test_the_default_search_loads_with_constant_and_unobserved_columns(tmp_path):
    X, Y, _ = frames()
    model = quietly(DPPCV(), X.assign(a=1.0, b=np.nan), Y.assign(y1=1.0, y2=np.nan))
    model.save(tmp_path / "m.zarr")
    xr.testing.assert_identical(load(tmp_path / "m.zarr").to_xarray(), model.to_xarray())


def test_a_splitter_is_described_and_a_foreign_class_is_not_imported():
    X, Y, _ = frames()
    dataset = quietly(DPPCV(search="paper", cv=KFold(3)), X, Y).to_xarray()
    assert from_xarray(dataset).cv.startswith("KFold(n_splits=3")
    foreign = from_xarray(dataset.assign_attrs(estimator="no_such_package.Model"))
    assert foreign.predict(X).equals(from_xarray(dataset).predict(X))
    with pytest.raises(DataError, match="cannot be fitted again"):
        foreign.fit(X, Y)


def test_nothing_is_overwritten_unasked_or_by_half(copy, monkeypatch):
    before = contents(copy)
    with pytest.raises(DataError, match="already exists"):
        models.plain().save(copy)
    write, written = Path.write_bytes, []

    def interrupted(path, content):
        written.append(write(path, content))
        if len(written) == 9:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "write_bytes", interrupted)
        models.plain().save(copy, overwrite=True)
    assert contents(copy) == before
    assert list(copy.parent.iterdir()) == [copy]
    models.plain().save(copy, overwrite=True)
    assert load(copy).cv_results_ is None


def test_a_url_holds_a_model():
    models.plain().save("memory://models/m.zarr", overwrite=True)
    assert_allclose(load("memory://models/m.zarr").coef_, models.plain().coef_)


def test_a_model_of_format_1_keeps_its_meaning(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("model_format_1.zip"), tmp_path)
    model = load(tmp_path)
    X = pd.DataFrame([[1.0, 2, 3, 4, 5, np.nan]], columns=[*models.HOSTILE, "a"])
    predicted = model.predict(X, covariates=pd.DataFrame({"age": [40], "batch": ["b"]}))
    assert_allclose(predicted.sel(y=0.5), [[9.290395657, 10.514558392, 10.184912491]])
    summary = summarize(model._fitted)
    assert (type(model), summary["rank"], summary["options"]["cv"]) == (DPPCV, 2, 3)
    assert summary["cv_r2"] == pytest.approx(0.744213, abs=1e-6)
    assert summary["permutation_test"] == {"p_value": 0.05, "n_permutations": 19}
    assert_allclose(model.stability_.response_frequency, [1, 0.7, 0.9, 0, 0, 0])
    assert model.warnings_[0].startswith("X has 1 missing value")


def test_a_map_and_a_fit_of_format_2_keep_their_meaning(tmp_path):
    """In both, rs1 adds 1 to the first eight responses, and rs4 (= rs5) takes 1.5 off the 21st."""
    shutil.unpack_archive(Path(__file__).with_name("model_format_2.zip"), tmp_path)
    mapped, fit = load(tmp_path / "map.zarr"), load(tmp_path / "fit.zarr")
    assert (type(mapped), type(fit)) == (DPPMap, DPPCV)
    for model, name in ((mapped, "map.zarr"), (fit, "fit.zarr")):
        stored, again = xr.open_zarr(tmp_path / name).load(), model.to_xarray()
        xr.testing.assert_equal(again[list(stored)], stored)

    X = pd.DataFrame([[0, 2, 1, 1, 1, 1, 0, np.nan]], columns=[f"rs{at}" for at in range(8)])
    predicted = mapped.predict(X, covariates=pd.DataFrame({"age": [40]})), fit.predict(X)
    expected = [[2.282646808, -1.503727601], [2.29048467, -1.43943873]]
    assert_allclose(np.vstack(predicted)[:, [0, 20]], expected)
    assert mapped.table("sets").to_csv(index=False, float_format="%g").splitlines()[1:] == [
        "1,rs1,1,1,2000,C,T",
        "2,rs4,0.5,2,5000,A,G",
        "2,rs5,0.5,2,6000,C,T",
    ]
    pair = mapped.table("pairs").set_index("response").loc["g0"]
    assert (pair.locus, pair.shared, pair.distance) == (1, True, 1999)
    assert (pair.effect, pair.se) == pytest.approx((1.259684, 0.134099), abs=1e-6)
    assert list(fit.table("responses").iloc[1][[*"ijkxyz"]]) == [0, 0, 2, 4, -2, 6]


def test_a_map_of_format_3_keeps_its_terms_and_its_looser_pairs(tmp_path):
    """rs1 adds 1 to g0 to g3 in males alone, and rs4's heterozygotes have 1.5 more of g7."""
    shutil.unpack_archive(Path(__file__).with_name("model_format_3.zip"), tmp_path)
    model, stored = load(tmp_path), xr.open_zarr(tmp_path).load()
    xr.testing.assert_equal(model.to_xarray()[list(stored)], stored)
    terms = model.table("pairs").groupby(["predictor", "term"])["response"].agg(set).to_dict()
    assert terms["rs1", "interaction"] == {"g0", "g1", "g2", "g3"}
    assert terms["rs4", "dominance"] == {"g7"}
    assert len(model.table("pairs", fdr=0.3)) > len(model.table("pairs"))
    X = pd.DataFrame([[0] * 6, [0, 2, 0, 0, 1, 0]] * 2).add_prefix("rs")
    predicted = model.predict(X, covariates=pd.DataFrame({"sex": [*"ffmm"]})).diff().iloc[[1, 3]]
    assert_allclose(predicted[["g0", "g7"]], [[0.18045, 1.40471], [1.46177, 1.49622]], atol=1e-5)


def test_a_newer_format_is_refused(copy):
    attrs = json.loads((copy / ".zattrs").read_text())
    (copy / ".zattrs").write_text(json.dumps(attrs | {"format_version": 4}))
    with pytest.raises(DataError, match=r"version 4.*Upgrade"):
        load(copy)


def test_what_is_not_a_model_is_refused(tmp_path):
    xr.Dataset({"a": ("i", [1])}).to_zarr(tmp_path / "data.zarr", consolidated=False)
    (tmp_path / "text").write_text("a,b")
    for name, cause in [("data.zarr", "not a dppflow model"), ("text", "not a"), ("x", "exist")]:
        with pytest.raises(DataError, match=cause):
            load(tmp_path / name)


def test_cells_are_told_from_a_model():
    with pytest.raises(DataError, match=r"holds the cells of a movie.*load_cells"):
        load(Path(__file__).parents[1] / "calcium" / "data" / "cells-v2.zarr")


def test_the_loss_of_any_file_is_noticed(copy):
    for name, content in contents(copy).items():
        (copy / name).unlink()
        with pytest.raises(DataError, match=r"is missing|has lost"):
            load(copy)
        (copy / name).write_bytes(content)


@settings(max_examples=100)
@given(st.data())
def test_damage_is_refused_or_changes_nothing(saved, data):
    files = contents(saved)
    name = data.draw(st.sampled_from([".zattrs", ".zmetadata"]) | st.sampled_from(sorted(files)))
    start = data.draw(st.integers(0, len(files[name]) - 1))
    length = data.draw(st.sampled_from([1, 8, 10**9]))
    damaged = files[name][:start] + data.draw(st.binary(max_size=4)) + files[name][start + length :]
    (saved / name).write_bytes(damaged)
    try:
        loaded = load(saved)
    except DataError as error:
        assert str(saved) in str(error)
    else:
        xr.testing.assert_identical(loaded.to_xarray(), models.with_covariates().to_xarray())
    finally:
        (saved / name).write_bytes(files[name])


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=100)
@given(st.data())
def test_an_altered_dataset_is_refused_or_gives_a_working_model(data):
    dataset = data.draw(st.sampled_from([models.with_covariates, models.gridded]))().to_xarray()
    name = data.draw(st.sampled_from(sorted(dataset.variables)))
    key = data.draw(st.sampled_from(sorted(dataset.attrs)))
    change, value = data.draw(st.integers(0, 5)), data.draw(JSON)
    if change == 0:
        dataset = dataset.drop_vars(name)
    elif change == 1:
        dataset = dataset.isel({data.draw(st.sampled_from(sorted(dataset.dims))): slice(1, None)})
    elif change == 2:
        cell = data.draw(st.sampled_from([np.nan, np.inf, -1, 0, "a"]))
        dataset[name] = (dataset[name].dims, np.full(dataset[name].shape, cell))
    elif change == 3:
        dataset.attrs[key] = data.draw(st.sampled_from([value, json.dumps(value)]))
    else:
        key = "layout" if change == 4 else "options"
        inner = json.loads(dataset.attrs[key])
        dataset.attrs[key] = json.dumps(inner | {data.draw(st.sampled_from(sorted(inner))): value})
    try:
        model = from_xarray(dataset)
    except DataError:
        return
    assert in_words(summarize(model._fitted))["Rank"].startswith(str(model.rank_))
    assert np.isfinite(model.table("predictors").standardized_weight).all()
    assert np.isfinite(model.table("responses").standardized_loading).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"filters": [{"id": "pickle"}]}, "codec"), ({"shape": [10**12]}, "needs")],
)
def test_valid_checksums_do_not_get_odd_arrays_decoded(change, cause, tmp_path):
    dataset = models.plain().to_xarray()
    files = store._encoded(dataset)
    files["intercept/.zarray"] = json.dumps(
        json.loads(files["intercept/.zarray"]) | change
    ).encode()
    for name, content in store._sealed(files, dataset.attrs).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=cause):
        load(tmp_path)


def test_lazy_variables_and_large_frames_are_stored(tmp_path):
    frames = da.arange(2 * 1100 * 1000, chunks=550_000, dtype="int32").reshape(2, 1100, 1000)
    attrs = {"format": "frames", "format_version": 1}
    dataset = xr.Dataset({"frames": (("t", "y", "x"), frames)}, attrs=attrs)
    store.write_store(dataset, tmp_path / "s", overwrite=False)
    found = store.read_store(tmp_path / "s", kind="frames", newest=1, lazy=True)
    assert np.array_equal(found.frames, frames.compute())
