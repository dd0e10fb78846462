"""Delimited text."""

import pandas as pd

from dppflow.io.memory import from_pandas
from dppflow.io.options import Options
from dppflow.io.table import Cube


def text_frame(location: str, name: str, options: Options) -> pd.DataFrame:
    sep = options.sep or ("\t" if ".tsv" in location else ",")
    return pd.read_csv(location, sep=sep, index_col=0, converters={0: str})


def read_text(location: str, name: str, options: Options) -> Cube:
    return from_pandas(text_frame(location, name, options), name, Options())
