"""What a saved model loads as when the class that fitted it is not one of ours."""

from typing import Any, NoReturn

from dppflow.errors import DataError
from dppflow.estimators.base import FactoredRegressor
from dppflow.model.method import Method


class SavedModel(FactoredRegressor):
    """A model that predicts, reports and saves like any other, but cannot be fitted again."""

    def __init__(self, estimator: str, options: dict[str, Any]) -> None:
        self.estimator = estimator
        self.options = options

    def _method(self) -> Method:
        return Method(self.estimator, self.options)

    def fit(self, X: Any, y: Any, **arguments: Any) -> NoReturn:
        raise DataError(
            f"This model was fitted by {self.estimator}, which loading does not rebuild, so it "
            "cannot be fitted again. Make a new estimator; the old options are in `.options`."
        )
