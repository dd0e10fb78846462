"""Delimited text: CSV, TSV and their relatives, compressed or not."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain

import pandas as pd

from dppflow.io.options import Options
from dppflow.io.table import Cube
from dppflow.io.text.body import Body
from dppflow.io.text.decoding import open_lines
from dppflow.io.text.dialect import find_dialect, records
from dppflow.io.text.layout import find_layout, take_head


def read_text(location: str, name: str, options: Options) -> Cube:
    notes: list[str] = []
    with _open_body(location, name, options, notes, mixed=False) as body:
        cube = body.cube()
    return replace(cube, notes=(*notes, *cube.notes))


def text_frame(location: str, name: str, options: Options) -> pd.DataFrame:
    notes: list[str] = []
    with _open_body(location, name, options, notes, mixed=True) as body:
        frame = body.frame()
    frame.attrs["notes"] += tuple(notes)
    return frame


@contextmanager
def _open_body(
    location: str, name: str, options: Options, notes: list[str], *, mixed: bool
) -> Iterator[Body]:
    with open_lines(location, name, options.encoding, notes) as lines:
        rest = records(lines, name, options.skip or 0)
        head, sep = take_head(rest), options.sep
        if head and (declared := re.fullmatch(r'"?sep=([^"])"?\W*', head[0].text)):  # for Excel
            head, sep = head[1:], sep or declared[1]
        blanks_in_cells = mixed and bool(re.search(r"\.[ct]sv(\.\w+)?$", location.lower()))
        dialect = find_dialect(head, sep, blanks_in_cells=blanks_in_cells)
        layout = find_layout(head, dialect, name, options, mixed)
        yield Body(chain(head, rest), layout, name, options)
