"""R/qtl2: a control file in YAML or JSON, and the tables that it names, in a zip or a folder."""

from __future__ import annotations

import json
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pandas as pd
import yaml

from dppflow.errors import DataError
from dppflow.io.labels import listing
from dppflow.io.layouts.rqtl import phenotype_cube, typed
from dppflow.io.layouts.text.dialect import find_dialect, plain_rows, records
from dppflow.io.memory.variables import choose_variable
from dppflow.io.missing import Codes, without_partial
from dppflow.io.options import Options, open_binary
from dppflow.io.sites import Sites
from dppflow.io.table import Cube

CONTROL = re.compile(r"(?!__MACOSX).*\.(ya?ml|json)", re.IGNORECASE)
_TWO_CODES = {"riself": 2, "risib": 2, "dh": 2, "haploid": 1}  # the dose of code 2; there is no 3
_DEFAULT_CODES = {"A": 1, "H": 2, "B": 3, "D": 4, "C": 5} | {code: code for code in "12345"}


@dataclass(frozen=True)
class _Cross:
    control: dict[str, Any]
    open: Callable[[str], IO[bytes]]
    name: str
    options: Options

    @property
    def missing(self) -> frozenset[str]:
        declared = _several(self.control.get("na.strings", ["-", "NA"]))
        return frozenset(["", *declared, *Codes.of(self.options.missing).words])

    def table(self, key: str) -> pd.DataFrame:
        """The text of a part, which may be in several files."""
        parts = [self._read(file, key) for file in _several(self.control[key])]
        if len(parts) == 1:
            return parts[0]
        if key.endswith("map"):
            return pd.concat(parts)
        return pd.concat(parts, axis=1).fillna("").rename_axis("id")

    def _read(self, file: str, key: str) -> pd.DataFrame:
        try:
            with self.open(file) as stream:
                text = stream.read().decode(self.options.encoding or "utf-8-sig")
        except (KeyError, FileNotFoundError):
            raise DataError(f"{self.name} names the file {file!r}, which it lacks.") from None
        comment = self.control.get("comment.char") or "#"
        lines = list(records(text.splitlines(), file))
        lines = [each for each in lines if not each.text.startswith(comment)]
        rows = plain_rows(lines, find_dialect(lines[:20], None, blanks_in_cells=True))
        widths = set(map(len, rows))
        if len(rows) < 2 or len(widths) > 1 or widths == {1}:
            raise DataError(
                f"{file} in {self.name} needs a header, and rows that each have an id and as many "
                "fields as the header. Correct it."
            )
        cells = np.array(rows, dtype=object)
        if str(self.control.get(f"{key}_transposed")).lower() in ("true", "yes"):
            cells = cells.T
        return pd.DataFrame(cells[1:, 1:], pd.Index(cells[1:, 0], name="id"), cells[0, 1:])


def _several(entry: Any) -> list[str]:
    return list(map(str, entry if isinstance(entry, list) else [entry]))


@contextmanager
def _open(location: str, name: str, options: Options) -> Iterator[_Cross]:
    with open_binary(location) as stream:
        if CONTROL.fullmatch(location):
            path, opener = location, open_binary
        else:
            archive = zipfile.ZipFile(stream)
            path, opener = next(filter(CONTROL.fullmatch, archive.namelist())), archive.open  # type: ignore[assignment]
        with opener(path) as file:  # BaseLoader keeps every value text: the genotype N is not False
            is_json = path.lower().endswith(".json")
            control = json.load(file) if is_json else yaml.load(file, yaml.BaseLoader)
        if not isinstance(control, dict) or not {"geno", "pheno"} & set(control):
            raise DataError(
                f"{name} is no table, nor an R/qtl2 control file that names geno or pheno. Save "
                "the matrix as CSV."
            )
        folder = posixpath.dirname(path)
        yield _Cross(control, lambda file: opener(posixpath.join(folder, file)), name, options)


def _choose(cross: _Cross, *keys: str) -> str:
    present = [key for key in keys if key in cross.control]
    if cross.options.variable in present:
        return str(cross.options.variable)
    shapes = {key: cross.table(key).shape for key in present}
    return choose_variable(shapes, cross.options.variable, cross.name)


def read_qtl2(location: str, name: str, options: Options) -> Cube:
    with _open(location, name, options) as cross:
        key = _choose(cross, "geno", "pheno", "covar")
        if key == "geno":
            return _genotypes(cross)
        return phenotype_cube(typed(cross.table(key), cross.missing, name, options), name)


def qtl2_frame(location: str, name: str, options: Options) -> pd.DataFrame:
    with _open(location, name, options) as cross:
        default = options.variable is None and "covar" in cross.control
        key = "covar" if default else _choose(cross, "covar", "pheno")
        return typed(cross.table(key), cross.missing, name, options)


def _genotypes(cross: _Cross) -> Cube:
    """Counts of the second strain's allele, or with more founders, of the marker's second."""
    markers, control = cross.table("geno"), cross.control
    declared = control.get("genotypes") or _DEFAULT_CODES
    known = dict.fromkeys(cross.missing, np.nan) | {str(k): float(v) for k, v in declared.items()}
    places, found = pd.factorize(markers.to_numpy().ravel())
    codes = np.array([known.get(cell, np.nan) for cell in found])[places].reshape(markers.shape)
    notes: tuple[str, ...] = ()
    if unknown := [at for at, cell in enumerate(found) if cell not in known]:
        count = np.isin(places, unknown).sum()
        told = (
            f"{cross.name} has the genotypes {listing(found[unknown])}, but its control file "
            f"declares only {listing(declared)}."
        )
        if 2 * count > np.isfinite(codes).sum():
            raise DataError(f"{told} Add them there, under genotypes or na.strings.")
        notes = (f"{told} As in R/qtl2, these {count:,} calls were read as missing.",)
    codes, partial = without_partial(np.where(codes == 0, np.nan, codes), cross.name)
    values, notes = codes - 1, notes + partial
    if dose := _TWO_CODES.get(control.get("crosstype", "")):
        twos, threes = ((codes == code).sum() for code in (2, 3))
        told = f"{cross.name} has {threes:,} genotypes of code 3, which a {control['crosstype']}"
        if threes > 2 * twos:
            values = values * dose / 2
            notes += (f"{told} lacks. They far outnumber the 2s, so 2 was read as heterozygous.",)
        else:
            values = np.where(codes == 3, np.nan, values * dose)
            notes += (f"{told} lacks. As in R/qtl2, they were read as missing.",) * bool(threes)
    labels, sites = (markers.index, markers.columns), _sites(cross, markers.columns)
    return Cube(values, labels, sample_axis=0, notes=notes, sites=sites, codes_known=True)


def _sites(cross: _Cross, markers: pd.Index) -> Sites:
    """The physical map is in Mbp. The genetic one gives only chromosomes."""
    chromosome, position = [""] * len(markers), np.full(len(markers), np.nan)
    key = next((key for key in ("pmap", "gmap") if key in cross.control), None)
    if key is not None:
        places = cross.table(key)
        places = places[~places.index.duplicated()].reindex(markers)
        chromosome = places.iloc[:, 0]
        if key == "pmap":
            position = pd.to_numeric(places.iloc[:, 1], errors="coerce").to_numpy(float)
            in_bp = np.nan_to_num(position).max() > 10_000  # no chromosome has so many Mbp
            position = np.rint(position * (1 if in_bp else 1e6))
    alleles = _several(cross.control.get("alleles", ["A", "B"]))
    other, counted = alleles if len(alleles) == 2 else "AB"
    return Sites.of(chromosome, position, [counted] * len(markers), [other] * len(markers))
