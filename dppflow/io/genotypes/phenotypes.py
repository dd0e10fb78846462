"""PLINK's phenotypes: −9 is missing, and so is 0 among controls (1) and cases (2)."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dppflow.errors import DataError
from dppflow.io.genotypes.listings import read_fields, read_people
from dppflow.io.labels import listing_at
from dppflow.io.missing import WORDS, masked, scaled
from dppflow.io.options import Options, option
from dppflow.io.table import Cube

_MISSING = -9
_WAY_OUT = f"If it is a number, pass {option('missing', 'NA')}."
_RESPONSES = re.compile(r"Y( \(.*)?|(?!X ).*\.(phe|phen|pheno|psam|t?fam)(\.gz)?\)")  # by name


def read_fam(location: str, name: str, options: Options) -> Cube:
    """The columns of a .fam or .tfam from the sixth on, of which GEMMA has several."""
    notes: list[str] = []
    people, cells = read_people(location, notes), read_fields(location, notes, 6, 10**6).iloc[:, 5:]
    values = cells.mask(cells.isin(WORDS)).to_numpy(float)
    values = np.where(values == _MISSING, np.nan, values)
    if not np.nan_to_num(values).any():
        raise DataError(f"{name} has no phenotype in its sixth column. Pass a table of responses.")
    labels = people.ids, pd.Index([f"PHENO{at + 1}" for at in range(values.shape[1])])
    return Cube(values, labels, sample_axis=0, notes=tuple(notes), people=people.pairs)


def with_plink_codes(cube: Cube, name: str) -> Cube:
    """Apply the codes to a table with PLINK's ids. Any other is returned as it is."""
    responses = _RESPONSES.fullmatch(name)
    if responses and cube.dims == ("sample", "variant") and cube.codes_known:
        told = f"{name} holds genotypes, which were taken as the responses. Pass the phenotypes."
        return replace(cube, notes=(*cube.notes, told))
    heading = str(getattr(cube.labels[0], "name", "")) if cube.labels else ""
    ours = cube.people is not None or heading.lstrip("#") == "IID"
    if cube.codes_known or not ours or not isinstance(cube.values, np.ndarray):
        return cube
    # Beside −8 and −10, it may be a number.
    if (cube.values == _MISSING).sum() > 2 * (np.abs(cube.values - float(_MISSING)) == 1).sum():
        values, code = masked(cube.values, cube.missing, (_MISSING,))
        told = f"{name} has PLINK's ids, so its {_MISSING} was read as a missing value. {_WAY_OUT}"
        notes = (*cube.notes, told)
        cube = replace(cube, values=values, missing=code, notes=notes, codes_known=True)
    if cube.sites is not None or cube.sample_axis or cube.values.ndim > 2:
        return cube
    if responses and name.endswith(".psam)") and (columns := cube.labels[1]) is not None:
        kept = (columns != "SEX") | (len(columns) == 1)
        cube = replace(cube, values=cube.values[:, kept], labels=(cube.labels[0], columns[kept]))
    unknown = name.partition(" ")[0] == "data"  # it may yet become X or Y
    return _with_status(cube, name, bool(responses)) if responses or unknown else cube


def _with_status(cube: Cube, name: str, responses: bool) -> Cube:
    """Where the table may hold counts or genotypes, its 0 is only told of."""
    values = cube.values.reshape(len(cube.values), -1)
    has = [(values == each).any(axis=0) for each in range(4)]
    small = (np.isin(values, (0, 1, 2, cube.missing or 0)) | np.isnan(values)).all(axis=0)
    status = has[0] & has[1] & has[2] & small
    if not status.any() or (not responses and len(small) > 1 and small.all()):
        return cube
    found = listing_at(cube.labels[1] if cube.labels[1:] else None, np.flatnonzero(status))
    told = f"{name} has PLINK's ids, and 0 beside 1 (control) and 2 (case) in {found}."
    if not responses or (has[0] & has[3]).any():
        told += " The 0 was read as a number. If it is missing, as it is to PLINK, write NA."
        return replace(cube, notes=(*cube.notes, told))
    told += f" As in PLINK, the 0 was read as missing. {_WAY_OUT}"
    values = np.where(status & (values == 0), np.nan, scaled(values, cube.missing))
    cube = replace(cube, values=values.reshape(cube.values.shape), missing=None)
    return replace(cube, notes=(*cube.notes, told))
