"""The fitted model that users hold, whichever method made it."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, estimator_html_repr

from dppflow.core.arrays import Floats, Mask
from dppflow.core.clusters.record import Clusters
from dppflow.core.estimate import Estimate
from dppflow.core.loci.findings import Findings
from dppflow.errors import DPPWarning
from dppflow.model.clusters import save_images
from dppflow.model.fitted import Fitted, Significance
from dppflow.model.labelling import component_axes, labelled_like, response_axes
from dppflow.model.matching import read_new_data
from dppflow.model.method import Method, as_plain, is_plain
from dppflow.model.prediction import component_scores, predictions
from dppflow.model.samples import sample_scores
from dppflow.model.scoring import mean_r2, response_r2
from dppflow.model.tables import rated, tidy_table
from dppflow.runners.serial import BLOCK_CELLS

if TYPE_CHECKING:
    import xarray as xr

    from dppflow.io.problem import Problem
    from dppflow.model.fitted import Stability

# Where estimators have their public names: the only packages that a saved model can make us import.
PACKAGES = ("dppflow", "dppflow.baselines", "r_bridge")


class FactoredRegressor(RegressorMixin, BaseEstimator):
    """A linear model whose p × m coefficient matrix is held as its factors, ``B @ V.T``.

    A map adds a sparse matrix to them. Every fitted attribute is read from one record that
    ``_adopt`` replaces whole, so a second fit leaves nothing of the first.
    """

    _result: Fitted

    def predict(self, X: Any, *, covariates: Any = None) -> Any:
        """Predict the responses of new samples, in the shape that Y had.

        Labelled input gives labelled output, and lazy input lazy output. Predictors are matched
        by label where both sides have labels, and missing values take the training means.
        """
        fitted = self._fitted
        new = read_new_data(fitted, X, covariates)
        return labelled_like(X, new.X, predictions(fitted, new), response_axes(fitted))

    def scores(self, X: Any) -> Any:
        """Each sample's value on each component, ``X @ predictor_weights_``, labelled as X is."""
        fitted = self._fitted
        new = read_new_data(replace(fitted, coding=None), X)
        return labelled_like(X, new.X, component_scores(fitted, new), component_axes(fitted))

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        covariates: Any = None,
        join: str = "exact",
    ) -> float:
        """R² averaged over the responses, as in scikit-learn, over the observed values of ``y``.

        Samples and responses are matched by label. ``sample_weight`` follows the rows of X.
        """
        fitted = self._fitted
        new = read_new_data(fitted, X, covariates)
        return mean_r2(response_r2(fitted, new, y, sample_weight, join))

    def table(
        self,
        name: str = "predictors",
        *,
        fdr: float | None = None,
        atlas: Any = None,
        labels: Any = None,
    ) -> pd.DataFrame:
        """A tidy table: ``predictors``, ``responses``, ``components``, ``coefficients``,
        ``covariates``, ``cv``, ``ranks``, ``sizes`` or ``stability``.

        A map also has ``loci``, ``sets``, ``pairs`` and ``by_response``, which ``fdr`` reads at
        another false discovery rate than that of the fit. One of images has ``clusters``, in which
        an ``atlas`` adds each peak's region, named by ``labels``: a file, mapping or list from 0.
        """
        return tidy_table(rated(self._fitted, name, fdr), name, atlas, labels)

    def save_images(self, folder: str | PathLike[str], *, overwrite: bool = False) -> list[str]:
        """Write each locus's and component's effect, z and thresholded maps, in the format of the
        responses. Returns the files' paths."""
        return save_images(self._fitted, folder, overwrite=overwrite)

    def to_xarray(self) -> xr.Dataset:
        """The whole model as a Dataset, which is also what ``save`` writes."""
        from dppflow.model.export import to_dataset

        details = {
            name: as_plain(value)
            for name, value in vars(self).items()
            if name.endswith("_") and not name.startswith("_") and is_plain(value)
        }
        return to_dataset(self._fitted, details)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as a Zarr store, whole or not at all. ``dppflow.load`` reads it."""
        from dppflow.io.stores.sealed import write_store

        write_store(self.to_xarray(), path, overwrite=overwrite)

    @property
    def coef_(self) -> Floats:
        """The m × p coefficients, or p if y was a vector. Built anew on every use."""
        fitted = self._fitted
        coef = fitted.coefficients()
        return coef[0] if fitted.one_dimensional else coef

    @property
    def intercept_(self) -> Floats | float:
        """The m intercepts, or one number if y was a vector."""
        intercept = self._fitted.estimate.intercept
        return float(intercept[0]) if self._fitted.one_dimensional else intercept

    @property
    def covariate_coef_(self) -> Floats:
        """The m × q effects of the coded covariates, or q if y was a vector."""
        coef = self._fitted.estimate.covariate_coef
        return coef[0] if self._fitted.one_dimensional else coef

    @property
    def predictor_weights_(self) -> Floats:
        """B, p × rank, in the units of X."""
        return self._fitted.estimate.B

    @property
    def response_loadings_(self) -> Floats:
        """V, m × rank, in the units of Y."""
        return self._fitted.estimate.V

    @property
    def rank_(self) -> int:
        """The number of components; 0 for the empty model."""
        return self._fitted.rank

    @property
    def sigma_(self) -> float:
        """The noise's standard deviation; NaN if the method has none."""
        return float(self._fitted.estimate.sigma)

    @property
    def lam_(self) -> float:
        """The penalty; NaN if the method has none."""
        return float(self._fitted.estimate.lam)

    @property
    def selected_predictors_(self) -> Mask:
        """Which predictors have a non-zero coefficient."""
        return self._fitted.selected_predictors

    @property
    def selected_responses_(self) -> Mask:
        """Which responses have a non-zero coefficient."""
        return self._fitted.selected_responses

    @property
    def response_shape_(self) -> tuple[int, ...]:
        """The shape of one sample of Y. Attributes list a grid's responses flat, in C order."""
        return self._fitted.response_shape

    @property
    def cv_results_(self) -> dict[str, Any] | None:
        """The candidates of the cross-validation, or None if there was none."""
        return self._fitted.cv_results

    @property
    def stability_(self) -> Stability | None:
        """The result of ``stability_selection``, or None if it has not been run."""
        return self._fitted.stability

    @property
    def warnings_(self) -> list[str]:
        """Everything that the fit warned of."""
        return list(self._fitted.warnings)

    @property
    def n_features_in_(self) -> int:
        """The number of predictors."""
        return self._fitted.n_predictors

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The predictors' names. As in scikit-learn, it exists only if all of them are text."""
        names = self._fitted.predictors
        if names is None or names.inferred_type != "string":
            raise AttributeError("X had no column names, so there is no feature_names_in_.")
        return names.to_numpy(dtype=object)

    def _adopt(
        self,
        problem: Problem,
        estimate: Estimate,
        *,
        cv_results: dict[str, Any] | None = None,
        findings: Findings | None = None,
        clusters: Clusters | None = None,
        notes: Sequence[str] = (),
    ) -> Self:
        """Keep the result of a fit, and warn of its notes. The last line of every ``fit``."""
        self._result = Fitted(
            estimate=estimate,
            predictors=problem.X.columns,
            responses=problem.Y.columns,
            predictor_grid=problem.X.grid,
            grid=problem.Y.grid,
            one_dimensional=problem.Y.one_dimensional,
            coding=problem.coding,
            cv_results=cv_results,
            warnings=tuple(dict.fromkeys((*problem.notes, *notes))),
            method=self._method(),
            predictor_sites=problem.X.sites,
            response_sites=problem.Y.sites,
            predictor_space=problem.X.space,
            response_space=problem.Y.space,
            predictor_levels=problem.X.levels,
            findings=findings,
            founders=problem.X.founders,
            clusters=clusters,
            sample_scores=sample_scores(estimate, problem.X) if findings is None else None,
        )
        for note in self._result.warnings:
            warnings.warn(note, DPPWarning, stacklevel=3)
        return self

    def _method(self) -> Method:
        kind, package = type(self), type(self).__module__
        for public in PACKAGES:
            if getattr(sys.modules.get(public), kind.__name__, None) is kind:
                package = public
        options = {name: as_plain(value) for name, value in self.get_params(deep=False).items()}
        return Method(f"{package}.{kind.__name__}", options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.__sklearn_is_fitted__() and not self._result.method.name:  # pickled by 0.1.0
            self._result = replace(self._result, method=self._method())

    def _attach_stability(self, result: Stability) -> None:
        self._result = replace(self._fitted, stability=result)

    def _attach_permutation(self, p_value: float, n_permutations: int) -> None:
        test = Significance(float(p_value), int(n_permutations))
        self._result = replace(self._fitted, permutation=test)

    @property
    def _fitted(self) -> Fitted:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._result

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        return tags

    def __dir__(self) -> list[str]:
        # scikit-learn evaluates all that is listed, here and to draw a pipeline. A large coef_
        # must not be built for that.
        names = [name for name in object.__dir__(self) if name != "coef_" and hasattr(self, name)]
        fitted = vars(self).get("_result")
        small = fitted is not None and fitted.n_predictors * fitted.n_responses <= BLOCK_CELLS
        return [*names, "coef_"] if small else names

    def _repr_html_(self) -> str:
        """In a notebook: the options before a fit, and what was found after it."""
        if not self.__sklearn_is_fitted__():
            return estimator_html_repr(self)
        from dppflow.report.document import notebook_view

        return notebook_view(self._fitted)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}
