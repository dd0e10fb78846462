"""R/qtl2: a control file in YAML or JSON, and the tables that it names, in a zip or a folder."""

import json
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import pandas as pd
import yaml

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.labels import listing
from dppflow.io.layouts.rqtl import phenotype_cube, typed
from dppflow.io.layouts.text.dialect import find_dialect, plain_rows, records
from dppflow.io.memory.variables import choose_variable
from dppflow.io.missing import Codes, without_partial
from dppflow.io.options import Options, open_binary
from dppflow.io.sex import RQTL, on_x, sexes_of, without_male_hets
from dppflow.io.sites import Sites, from_megabases
from dppflow.io.table import Cube

CONTROL = re.compile(r"(?!__MACOSX).*\.(ya?ml|json)", re.IGNORECASE)
_TWO_CODES = {"riself": 2, "risib": 2, "dh": 2, "haploid": 1}  # the dose of code 2; there is no 3
_DEFAULT_CODES = {"A": 1, "H": 2, "B": 3, "D": 4, "C": 5} | {code: code for code in "12345"}


@dataclass(frozen=True)
class _Cross:
    control: dict[str, Any]
    open: Callable[[str], IO[bytes]]
    location: str
    name: str
    options: Options

    @property
    def missing(self) -> frozenset[str]:
        declared = _several(self.control.get("na.strings", ["-", "NA"]))
        return frozenset(["", *declared, *Codes.of(self.options.missing).words])

    def design(self, key: str, ids: pd.Index) -> pd.Series | None:
        """``sex`` or ``cross_info``, from a covariate or a file, as the control file recodes it."""
        entry = self.control.get(key) or {}
        entry = dict(entry) if isinstance(entry, dict) else {"file": entry}
        if "covar" in entry and "covar" in self.control:
            column = self.table("covar").get(_several(entry["covar"])[0])
        else:
            column = self._read(entry["file"], key).iloc[:, 0] if "file" in entry else None
        if column is None:
            return None
        column = column[~column.index.duplicated()].reindex(ids)
        return column.map(lambda cell: str(entry.get(cell, cell)))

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
        yield _Cross(
            control, lambda file: opener(posixpath.join(folder, file)), location, name, options
        )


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
        frame = typed(cross.table(key), cross.missing, name, options)
        return replace(phenotype_cube(frame, name), sexes=_sexes(cross, frame.index))


def qtl2_frame(location: str, name: str, options: Options) -> pd.DataFrame:
    with _open(location, name, options) as cross:
        default = options.variable is None and "covar" in cross.control
        key = "covar" if default else _choose(cross, "covar", "pheno")
        return typed(cross.table(key), cross.missing, name, options)


def _genotypes(cross: _Cross) -> Cube:
    """Counts of the second strain's allele, or with more founders, of the marker's second."""
    markers, control = cross.table("geno"), cross.control
    kind = str(control.get("crosstype", "f2"))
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
    if dose := _TWO_CODES.get(kind):
        twos, threes = ((codes == code).sum() for code in (2, 3))
        told = f"{cross.name} has {threes:,} genotypes of code 3, which a {kind}"
        if threes > 2 * twos:
            values = values * dose / 2
            notes += (f"{told} lacks. They far outnumber the 2s, so 2 was read as heterozygous.",)
        else:
            values = np.where(codes == 3, np.nan, values * dose)
            notes += (f"{told} lacks. As in R/qtl2, they were read as missing.",) * bool(threes)
    if "founder_geno" in control:
        notes += (
            f"{cross.name} has several founders, but is read as doses of single SNPs, which cannot "
            "tell them apart and may miss a QTL. For founder probabilities, run this in R and pass "
            f"probs.rds as X: library(qtl2); x <- read_cross2({json.dumps(cross.location)}); "
            "saveRDS(structure(genoprob_to_alleleprob(calc_genoprob(x, error_prob = 0.002)), "
            'pmap = x$pmap), "probs.rds")',
        )
    labels, sites = (markers.index, markers.columns), _sites(cross, markers.columns)
    cube = Cube(values, labels, sample_axis=0, notes=notes, sites=sites, codes_known=True)
    cube = without_male_hets(replace(cube, sexes=_sexes(cross, markers.index)), cross.name)
    directed = kind == "f2" and "cross_info" in control and cube.sexes is not None
    return _without_impossible(cube, cross.name) if directed else cube


def _sexes(cross: _Cross, ids: pd.Index) -> Floats | None:
    kind = str(cross.control.get("crosstype", "f2"))
    if re.match("ri|dh|haploid|magic|genril", kind):  # a line's X is the same in both sexes
        return np.zeros((len(ids), 2))
    direction = cross.design("cross_info", ids) if kind == "f2" else None
    reverse = 0 if direction is None else (direction == "1").to_numpy()
    return sexes_of(cross.design("sex", ids), RQTL, reverse)


def _without_impossible(cube: Cube, name: str) -> Cube:
    """A daughter has the X of her father's mother, so she is never homozygous for the other."""
    male, reverse = cube.sexes.T[..., None]
    found = (male == 0) & on_x(cube.table(0, name)) & (cube.values == 2 - 2 * reverse)
    if not found.any():
        return cube
    note = (
        f"{name} has {found.sum():,} calls on females' X that the direction of their cross rules "
        "out. As in R/qtl2, they were read as missing. If they are many, check its cross_info."
    )
    return replace(cube, values=np.where(found, np.nan, cube.values), notes=(*cube.notes, note))


def _sites(cross: _Cross, markers: pd.Index) -> Sites:
    """The physical map is in Mbp. The genetic one gives only chromosomes."""
    chromosome, position = [""] * len(markers), np.full(len(markers), np.nan)
    key = next((key for key in ("pmap", "gmap") if key in cross.control), None)
    if key is not None:
        places = cross.table(key)
        places = places[~places.index.duplicated()].reindex(markers)
        chromosome = places.iloc[:, 0].replace(_several(cross.control.get("x_chr", "X")), "X")
        if key == "pmap":
            position = from_megabases(places.iloc[:, 1])
    alleles = _several(cross.control.get("alleles", ["A", "B"]))
    other, counted = alleles if len(alleles) == 2 else "AB"
    return Sites.of(chromosome, position, [counted] * len(markers), [other] * len(markers))
