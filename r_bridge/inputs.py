"""R's matrices, data frames and paths, as ``rpkg/R/inputs.R`` describes them, made readable."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dppflow.io.frames import read_frame
from dppflow.io.reading import read
from dppflow.io.table import Table


def as_problem(data: dict[str, Any]) -> tuple[Table, Table, dict[str, Any]]:
    """X, Y and the keywords for ``fit``. Joining by position keeps the sample ids of X alone."""
    X, Y, join = as_table(data["x"], "X"), as_table(data["y"], "Y"), data["join"]
    frames = {name: as_frame(data[name], name) for name in ("covariates", "groups")}
    sides = {name: frame for name, frame in frames.items() if frame is not None}
    if join == "position":
        X = replace(X, numbered=False, origin=None)
        Y = replace(Y, samples=Y.samples if X.samples is None else None, origin=None)
        sides = {name: frame.reset_index(drop=True) for name, frame in sides.items()}
    return X, Y, sides | {"join": "exact" if join == "position" else join}


def as_table(described: dict[str, Any], name: str) -> Table:
    """Predictors or responses. Their labels go through the same checks as those of a file."""
    kind = described["kind"]
    if kind == "file":
        return read(described["path"], name=name, **_reading(described))
    if kind == "frame":
        return read(_frame(described), name=name)
    values = described["values"]
    if kind == "sparse":
        values = sparse.csc_array(
            (values, described["rows"], described["starts"]), shape=tuple(described["shape"])
        )
    cube = read(values, name=name).origin
    assert cube is not None
    dims = described["dims"]
    cube = replace(
        cube,
        labels=tuple(_index(labels) for labels in described["labels"]),
        dims=() if dims is None else tuple(dim or None for dim in dims),
    )
    return cube.table(0, name, settled=False)


def as_frame(described: dict[str, Any] | None, name: str) -> pd.DataFrame | None:
    """Covariates or groups."""
    if described is None:
        return None
    if described["kind"] == "file":
        return read_frame(described["path"], name=name, **_reading(described))
    return read_frame(_frame(described), name=described.get("name", name))


def as_options(options: Any) -> dict[str, Any]:
    """R writes whole numbers as doubles. Fractions stay floats, which a count refuses."""
    return {str(name): _plain(value) for name, value in dict(options).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [_plain(item) for item in value.ravel().tolist()]
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if whole else value


def _reading(described: dict[str, Any]) -> dict[str, Any]:
    options = as_options(described["options"])
    if isinstance(options.get("sheet"), int):
        options["sheet"] -= 1
    return options


def _index(labels: np.ndarray | None) -> pd.Index | None:
    return None if labels is None else pd.Index(labels)


def _frame(described: dict[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_column, described["columns"]))))
    if described["names"] is not None:
        frame.columns = _index(described["names"])
    if described["samples"] is not None and frame.shape[1]:
        frame.index = _index(described["samples"])
    return frame


def _column(column: Any) -> Any:
    if not isinstance(column, dict):
        return column
    codes = np.nan_to_num(column["codes"], nan=0).astype(int) - 1
    categories = pd.Categorical.from_codes(codes, column["levels"])
    return categories if column["factor"] else np.asarray(categories, dtype=object)
