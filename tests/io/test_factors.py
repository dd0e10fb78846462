"""A factor of two levels is a predictor, and a new site can be predicted for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dppflow import DPP, DataError, DPPWarning, load
from dppflow.cli import main
from tests import models

RNG = np.random.default_rng(0)
MALE, AGE = RNG.random(60) < 0.5, RNG.normal(size=60)
X = pd.DataFrame({"sex": np.where(MALE, "male", "female"), "age": AGE})
Y = np.outer(3 * MALE + AGE, [1, 2, -1]) + 0.1 * RNG.normal(size=(60, 3))


def test_a_factor_is_its_indicator_whichever_levels_the_new_samples_have(tmp_path):
    numeric = models.quietly(DPP(1), X.assign(sex=1.0 * MALE), Y)
    with pytest.warns(DPPWarning, match="coded 0 for 'female' and 1 for 'male'"):
        DPP(1).fit(X, Y).save(tmp_path / "m.zarr")
    model = load(tmp_path / "m.zarr")
    assert_allclose(model.coef_, numeric.coef_)
    for rows in (MALE, ~MALE):
        assert_allclose(model.predict(X[rows]), numeric.predict(X.assign(sex=1.0 * MALE)[rows]))
    with pytest.raises(DataError, match="has 'M', and the model knows only 'female', 'male'"):
        model.predict(X.assign(sex="M"))


def test_a_categorical_keeps_its_order_and_its_gaps():
    sex = pd.Categorical(X["sex"], ["male", "other", "female"])
    sex[0] = None
    numbers = np.r_[np.nan, ~MALE[1:]]
    fits = [models.quietly(DPP(1), X.assign(sex=each), Y) for each in (sex, numbers)]
    assert_allclose(fits[0].coef_, fits[1].coef_)
    assert fits[0].warnings_ == fits[1].warnings_


def test_other_text_is_still_refused():
    with pytest.raises(DataError, match="A predictor may have two"):
        DPP(1).fit(X.assign(sex=pd.Categorical(list("abc") * 20)), Y)
    for slip in (["1", "l"], ["male", "unknown"]):
        with pytest.raises(DataError):
            DPP(1).fit(X.assign(sex=slip * 30), Y)


@pytest.mark.filterwarnings("ignore::dppflow.errors.DPPWarning")
def test_the_commands_read_a_factor_from_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_csv("x.csv", index=False)
    X[MALE].to_csv("new.csv", index=False)
    np.save("y.npy", Y)
    assert main(["fit", "x.csv", "y.npy", "--rank", "1", "-o", "m.zarr"]) == 0
    assert main(["predict", "m.zarr", "new.csv", "-o", "p.csv"]) == 0
    assert_allclose(pd.read_csv("p.csv"), Y[MALE], atol=1)


def test_a_new_site_gets_the_mean_of_the_known_ones():
    sites = pd.DataFrame({"site": list("abc") * 20})
    shifted = (
        np.outer(AGE, [1, 2, -1]) + RNG.normal(size=Y.shape) + np.tile([0, 5, 20], 20)[:, None]
    )
    model = DPP(1).fit(AGE[:, None], shifted, covariates=sites)
    known = model.predict(np.ones((3, 1)), covariates=sites[:3])
    with pytest.warns(DPPWarning, match="'new', which the fit never saw"):
        new = model.predict(np.ones((1, 1)), covariates=pd.DataFrame({"site": ["new"]}))
    assert_allclose(new[0], known.mean(axis=0))
