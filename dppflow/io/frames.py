"""Small tables whose columns may hold text: covariates and groups."""

import os
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import as_floats
from dppflow.errors import DataError
from dppflow.io.files import read_mixed_file
from dppflow.io.layouts.data_frames import with_ids
from dppflow.io.layouts.objects import library_of
from dppflow.io.missing import Codes, masked_frame
from dppflow.io.options import Options, locate
from dppflow.io.reading import file_name, read
from dppflow.io.table import Table


def read_frame(source: Any, *, name: str = "covariates", **settings: Any) -> pd.DataFrame:
    """Read numbers and text, one row a sample. ``settings`` are the options of ``read``.

    The result's ``attrs["name"]`` is what messages call it.
    """
    samples_in = settings.pop("samples_in", None)
    options = Options(**settings)
    if isinstance(source, str | os.PathLike):
        frame = _from_file(locate(source), name, options)
        name = file_name(name, source)
    else:
        frame = _from_object(source, name, options).copy(deep=False)
        name = frame.attrs.get("name", name) if frame.attrs.get("read") else name
    notes = frame.attrs.get("notes", ())
    codes_known = options.missing is not None or frame.attrs.get("codes_known", False)
    if options.missing is not None:
        frame = masked_frame(frame, Codes.of(options.missing))
    if samples_in == "columns":
        frame = transpose(frame)
    frame.attrs = {"name": name, "read": True, "notes": notes, "codes_known": codes_known}
    return frame


def transpose(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.T.infer_objects()


def _from_file(location: str, name: str, options: Options) -> pd.DataFrame:
    frame = read_mixed_file(location, file_name(name, location), options)
    if frame is None:
        return _from_table(read(location, name=name, variable=options.variable))
    return frame


def _from_table(table: Table) -> pd.DataFrame:
    values = as_floats(np.asarray(table.values), table.missing)
    return pd.DataFrame(values, index=table.identities, columns=table.columns)


def _from_object(source: Any, name: str, options: Options) -> pd.DataFrame:
    library = library_of(source)
    if "xarray" in library:
        source = source.to_dataframe() if hasattr(source, "data_vars") else source.to_pandas()
    elif "dask" in library:
        source = source.compute()
    elif hasattr(source, "to_pandas"):
        source = source.to_pandas()
    elif isinstance(source, Table) or library & {"scipy", "zarr"}:
        return _from_table(read(source, name=name))
    if isinstance(source, pd.DataFrame):
        return with_ids(source, name, options.ids)
    try:
        return pd.DataFrame(source).infer_objects()
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} is not a table with one row a sample ({error}). Pass a data frame, an array "
            "or a path."
        ) from error
