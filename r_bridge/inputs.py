"""R's matrices, data frames and paths, as ``rpkg/R/inputs.R`` describes them, made readable."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dppflow.errors import DataError
from dppflow.io.annotations import sites_from
from dppflow.io.factors import read_with_factors
from dppflow.io.founders import from_genoprob
from dppflow.io.frames import read_frame
from dppflow.io.labels import as_text
from dppflow.io.memory.arrays import from_sparse
from dppflow.io.missing import without_partial
from dppflow.io.reading import read
from dppflow.io.samples import may_be_row_numbers
from dppflow.io.sex import RQTL, sexes_of
from dppflow.io.table import Cube, Levels, Table

_SORTED = (
    "The row names of x and y are both the numbers 1 to n, in two shuffled orders, as sorting "
    "leaves them. So rows were paired in order. If the numbers are ids, pass join='exact'; if not, "
    "join='position' says so."
)


def as_problem(data: dict[str, Any], folds: Any = None) -> tuple[Table, Table, dict[str, Any]]:
    """X, Y and the keywords for ``fit``. Joining by position keeps the sample ids of X alone."""
    missing, join = dict(data["missing"] or {}), data["join"]
    X, Y = (as_table(data[key], key.upper(), missing.get(key)) for key in "xy")
    frames = {
        "covariates": as_frame(data["covariates"], "covariates", missing.get("covariates")),
        "groups": as_frame(folds or data["groups"], "groups"),
    }
    interaction = data.get("interaction")
    named = {"interaction": interaction} if isinstance(interaction, str) else {}
    if not named:
        frames["interaction"] = as_frame(interaction, "interaction")
    sides = {name: frame for name, frame in frames.items() if frame is not None}
    in_order = list(sides) if join == "position" else None
    in_memory = "file" not in (data["x"]["kind"], data["y"]["kind"])
    if join is None and in_memory and _were_sorted(X.samples, Y.samples):
        X = replace(X, notes=(*X.notes, _SORTED))
        in_order = [name for name, frame in sides.items() if _is_shuffled_count(frame.index)]
    if join == "exact" and in_memory and _share_numbers(X.samples, Y.samples):
        X, Y = (replace(each, samples=pd.Index(each.samples, name="sample")) for each in (X, Y))
    if in_order is not None:
        X = replace(X, numbered=False, origin=None)
        Y = replace(Y, origin=None)
        if X.samples is not None:
            Y = replace(Y, samples=None, people=None)
        sides |= {name: sides[name].reset_index(drop=True) for name in in_order}
    return X, Y, sides | named | {"join": "inner" if join == "inner" else "exact"}


def as_kinship(described: Any, X: Table) -> Any:
    """A choice, a path or a matrix. A sparse one cannot keep its names, so is put in X's order."""
    if isinstance(described, str):
        return described
    labels = [_index(each) for each in described["labels"]]
    if described["kind"] != "sparse":
        return pd.DataFrame(described["values"], *labels)
    matrix = _sparse(described).tocsr()
    if labels[0] is None or X.samples is None or matrix.shape[0] != matrix.shape[1]:
        return matrix
    ids = as_text(X.samples)
    if not (labels[0].is_unique and ids.isin(labels[0]).all()):
        raise DataError("The row names of kinship must name each sample of x, once.")
    rows = labels[0].get_indexer(ids)
    return matrix[rows][:, rows]


def _sparse(described: dict[str, Any]) -> sparse.csc_array:
    parts = described["values"], described["rows"], described["starts"]
    return sparse.csc_array(parts, shape=tuple(described["shape"]))


def _were_sorted(first: pd.Index | None, second: pd.Index | None) -> bool:
    """Whether two tables look as if each was sorted, and has kept the numbers that its rows had.

    If one still counts 1, 2, 3, then matching undoes what was done to the other.
    """
    if first is None or second is None or len(first) != len(second):
        return False
    differ = not as_text(first).equals(as_text(second))
    return differ and _is_shuffled_count(first) and _is_shuffled_count(second)


def _share_numbers(first: pd.Index | None, second: pd.Index | None) -> bool:
    """Whether two tables have the same labels, which Python would doubt to be ids."""
    if first is None or second is None or not may_be_row_numbers(first):
        return False
    return set(as_text(first)) == set(as_text(second))


def _is_shuffled_count(labels: pd.Index) -> bool:
    if any(labels.names):
        return False
    text, count = as_text(labels), as_text(range(1, len(labels) + 1))
    return not text.equals(count) and set(text) == set(count)


def as_table(
    described: dict[str, Any], name: str, missing: Any = None, levels: Levels = ()
) -> Table:
    """Predictors or responses. Their labels go through the same checks as those of a file."""
    kind, options = described["kind"], _codes(missing)
    if kind == "file":
        source, options = described["path"], options | _reading(described)
    elif kind == "founders":
        parts = {str(key): _cube(each, name) for key, each in described["chromosomes"].items()}
        pmap = dict(zip(described["markers"], described["megabases"], strict=True))
        source = from_genoprob(parts, pmap, name)
    else:
        source = _frame(described) if kind == "frame" else _cube(described, name)
    if name == "X":
        return read_with_factors(source, name, levels, **options)
    return read(source, name=name, **options)


def _cube(described: dict[str, Any], name: str) -> Cube:
    values, dims = described["values"], described["dims"]
    if described["kind"] == "sparse":
        values = from_sparse(_sparse(described), name)
    notes = () if described.get("note") is None else described["note"]
    cube = Cube(
        values,
        labels=tuple(_index(labels) for labels in described["labels"]),
        dims=() if dims is None else tuple(dim or None for dim in dims),
        notes=tuple(map(str, np.ravel(notes))),
    )
    if "features" in described:
        features = {
            key: np.where(column == "NA", "", column) if column.dtype == object else column
            for key, column in dict(described["features"]).items()
        }
        cube = replace(cube, sites=sites_from(features), sample_axis=0)
    if described.get("cross"):
        values, notes = without_partial(values, name)
        sexes = sexes_of(described["sex"], RQTL, described["pgm"] == "1")
        cube = replace(cube, values=values, notes=cube.notes + notes, codes_known=True, sexes=sexes)
    return cube


def as_frame(
    described: dict[str, Any] | None, name: str, missing: Any = None
) -> pd.DataFrame | None:
    """Covariates or groups."""
    if described is None:
        return None
    if described["kind"] == "file":
        return read_frame(described["path"], name=name, **_reading(described), **_codes(missing))
    return read_frame(_frame(described), name=described.get("name", name), **_codes(missing))


def _codes(missing: np.ndarray | None) -> dict[str, Any]:
    return {} if missing is None else {"missing": missing.tolist()}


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
