"""Both estimators behave as scikit-learn expects."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dppflow import DPP, DPPCV, simulate

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning")


@parametrize_with_checks([DPP(), DPPCV(), DPPCV(search="paper")])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipelines_and_grid_searches():
    data = simulate(rank=3, b=0.5)
    search = GridSearchCV(make_pipeline(StandardScaler(), DPP()), {"dpp__rank": [1, 3]})
    assert search.fit(data.X, data.Y).best_params_ == {"dpp__rank": 3}
    assert np.all(
        cross_val_score(make_pipeline(StandardScaler(), DPPCV()), data.X, data.Y, cv=2) > 0.2
    )
