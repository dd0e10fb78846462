"""A map's predictions, tables and store."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from dppflow import DPP, DataError, load
from dppflow.cli import main
from dppflow.estimators.loading import from_xarray
from tests import models
from tests.maps import S, with_all_findings, with_findings
from tests.models import frames


@pytest.fixture(scope="module")
def mapped():
    return with_all_findings(models.plain())


@pytest.mark.parametrize("make", [models.plain, models.empty, models.gridded])
@pytest.mark.parametrize("chunks", [None, (7, 5)])
def test_private_effects_join_the_shared_ones(make, chunks):
    X, Y, _ = frames()
    model, coef = with_findings(make()), make().coef_ + S.T
    assert_allclose(model.coef_, coef)
    assert np.array_equal(model.selected_predictors_, coef.any(axis=0))
    assert np.array_equal(model.selected_responses_, coef.any(axis=1))
    X = X.mask(np.eye(60, 12, dtype=bool))
    expected = X.fillna(frames()[0].mean()).to_numpy() @ coef.T + model.intercept_
    new = xr.DataArray(X.sample(frac=1, axis=1, random_state=0), dims=("sample", "marker"))
    new = new.chunk(dict(zip(new.dims, chunks, strict=True))) if chunks else new
    assert_allclose(np.asarray(model.predict(new)).reshape(60, 20), expected)
    assert model.score(new, Y) == pytest.approx(r2_score(Y, expected))
    assert model.scores(new).shape == (60, model.rank_)
    assert_allclose(model.table("coefficients").coefficient, coef[coef != 0])


def test_the_tables_name_and_place_what_was_found(mapped):
    assert mapped.table("loci").to_csv(index=False).splitlines() == [
        "locus,predictor,component,n_responses,set_size,log10_bf,chromosome,position,"
        "effect_allele,other_allele,term,purity,region",
        "1,<b>x</b>,1,2,1,30.0,1,100,A,G,additive,1.0,1",
        "2,e,,1,2,4.0,X,1000,C,G,interaction,0.8,2",
    ]
    assert mapped.table("sets").to_csv(index=False).splitlines()[-1] == "2,g,0.3,,,,G"
    pairs = mapped.table("pairs")
    assert list(pairs)[:7] == ["locus", "predictor", "response", "effect", "se", "q", "shared"]
    assert list(pairs.response) == list(frames()[1].columns[[1, 0, 3]])
    assert pairs.distance.tolist() == [pd.NA, 90, 960]
    assert mapped.table("predictors").set_index("predictor").position["=1+1"].iloc[0] == 200


def test_a_pair_shows_its_marginal_evidence_and_its_effect_in_each_context(mapped):
    pairs = mapped.table("pairs")
    assert_allclose(pairs.marginal_p, [1e-9, 1e-8, 1e-4])
    assert list(pairs.term) == ["additive", "additive", "interaction"]
    assert list(pairs.iloc[2][["effect_F", "se_F", "effect_<i>M", "se_<i>M"]]) == [1, 0.3, -1, 0.4]
    assert pairs.effect_F[:2].isna().all()


def test_every_response_has_a_row_even_if_it_was_not_tested(mapped):
    table = mapped.table("by_response")
    assert list(table.response) == list(frames()[1].columns)
    assert list(table.n_loci[:5]) == [1, 1, 0, 1, 0]
    assert list(table.loc[1, ["n", "predictor", "position", "q"]]) == [60, "e", 1000, 0.12]
    assert list(table.loc[1, ["p", "neg_log10_p"]]) == pytest.approx([0.01, 2])
    assert table.loc[2, ["predictor", "p", "q", "chromosome", "position"]].isna().all()


def test_a_map_is_read_at_other_rates_with_the_same_numbers_for_its_loci(mapped):
    def loci(name, fdr):
        return list(mapped.table(name, fdr=fdr).locus)

    assert (loci("loci", 0.01), loci("sets", 0.01), loci("pairs", 0.01)) == ([1], [1], [1, 1])
    assert (loci("sets", 0.1), loci("pairs", 0.1)) == ([1, 2, 2, 3], [1, 1, 2, 3])
    assert list(mapped.table("loci", fdr=0.2).n_responses) == [3, 1, 1]
    assert mapped.table("by_response", fdr=0.2).n_loci.sum() == 5
    pairs = mapped.table("pairs", fdr=0.2)
    assert_allclose(pairs["effect_<i>M"], [np.nan, np.nan, -1, np.nan, 7])
    assert list(pairs.iloc[3][["predictor", "term"]]) == ["g", "dominance"]
    pd.testing.assert_frame_equal(pairs[:3], mapped.table("pairs", fdr=0.05))
    assert mapped.table("pairs", fdr=1e-20).q.tolist() == [0]


@pytest.mark.parametrize(
    ("name", "fdr", "told"),
    [
        ("pairs", 0.1, "map the data again"),
        ("pairs", 5, "0.05 for 5%"),
        ("components", 0.01, "Only"),
    ],
)
def test_a_rate_that_cannot_be_read_is_refused(name, fdr, told):
    old = with_findings(models.plain())
    assert len(old.table("pairs", fdr=0.01)) == 2
    with pytest.raises(DataError, match=told):
        old.table(name, fdr=fdr)


def test_a_grid_keeps_the_names_of_its_dimensions():
    X, Y, _ = frames()
    spectra = models.quietly(DPP(2), X, models.as_grid(Y).rename(y="frequency"))
    pairs = with_all_findings(spectra).table("pairs")
    assert (list(pairs.frequency), list(pairs.lead_frequency)) == ([0.5] * 3, [0.3, 0.3, 0.4])


def test_a_fit_has_no_pairs():
    with pytest.raises(DataError, match="DPPMap"):
        models.plain().table("pairs")


def test_a_map_is_saved_and_shown_whole(mapped, tmp_path, capsys):
    path = str(tmp_path / "map.zarr")
    mapped.save(path)
    for loaded in (load(path), from_xarray(xr.open_zarr(path)), pickle.loads(pickle.dumps(mapped))):
        xr.testing.assert_identical(loaded.to_xarray(), mapped.to_xarray())
        for name in ("loci", "sets", "pairs", "by_response"):
            pd.testing.assert_frame_equal(loaded.table(name, fdr=0.2), mapped.table(name, fdr=0.2))
    assert main(["show", path, "--fdr", "0.1"]) == 0
    assert "4 at a false discovery rate of 10%" in capsys.readouterr().out
    assert main(["show", path]) == 0
    shown = capsys.readouterr().out
    assert "3 at a false discovery rate of 5%; 2 within 1 Mb" in shown
    assert "NA" not in shown
    assert main(["show", path, "--table", "loci", "--json"]) == 0
    assert [row["component"] for row in json.loads(capsys.readouterr().out)] == [1, None]
    assert main(["show", path, "--csv", str(tmp_path / "pairs.csv")]) == 0
    assert_allclose(pd.read_csv(tmp_path / "pairs.csv").distance, [np.nan, 90, 960])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("pairs_locus", 2), ("sets_predictor", -1), ("sparse_value", np.nan), ("loci_lead", 0.5)],
        *[("looser_pairs_locus", 3), ("levels_pair", 5), ("levels_level", 2), ("loci_term", 4)],
    ],
)
def test_findings_that_do_not_fit_the_model_are_refused(mapped, name, value):
    dataset = mapped.to_xarray()
    dataset[name] = (dataset[name].dims, np.full(dataset[name].shape, value))
    with pytest.raises(DataError, match=name):
        from_xarray(dataset)
