"""R/qtl's CSV, plain or rotated: phenotypes and markers, with each marker's chromosome."""

import re
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.labels import as_text, names_only_ids
from dppflow.io.layouts.annotations import left_out
from dppflow.io.layouts.letters import are_letters, from_letters
from dppflow.io.layouts.text.numbers import find_decimal, is_number, to_number
from dppflow.io.layouts.text.rows import SUMMARY
from dppflow.io.memory.variables import choose_variable
from dppflow.io.missing import CROSS_WORDS, without_partial
from dppflow.io.options import Options
from dppflow.io.sex import RQTL, sexes_of, without_male_hets
from dppflow.io.sites import UNKNOWN, Sites
from dppflow.io.table import Cube
from dppflow.io.text.cells import as_label

Rows = list[list[str]]
_CHROMOSOME = re.compile(r"(?i)(chr|lg)?_?(0?[1-9]\d?[a-z]?|[IVX]+|[YZW]|MT?|un)")
_CODES = frozenset("012345")


def is_cross(head: Rows) -> bool:
    """Whether the first rows of a table are those of a cross."""
    return _is_plain(head) or _is_rotated(head)


def _is_plain(head: Rows) -> bool:
    """Below the names comes a row of chromosomes, which is blank under the phenotypes."""
    if len(head) < 3 or len({len(row) for row in head[:3]}) > 1 or not all(head[0]):
        return False
    first = _count_blanks(head[1])
    chromosomes = head[1][first:]
    if not first or len(chromosomes) < 2 or not all(map(_CHROMOSOME.fullmatch, chromosomes)):
        return False
    if _are_genotypes([row[first:] for row in head[3:][-5:]], letters_only=True):
        return True
    together = len(list(groupby(chromosomes))) == len(set(chromosomes))
    placed = _has_positions(head, first) and not set(head[2][first:]) <= _CODES
    identified = first == 1 and names_only_ids(head[0][0])
    return together and (placed or identified) and _are_genotypes([head[-1][first:]])


def _is_rotated(head: Rows) -> bool:
    first = next((at for at, row in enumerate(head) if len(row) < 4 or row[1]), 0)
    markers = head[first:][:5]
    if not first or not all(len(row) > 3 and _CHROMOSOME.fullmatch(row[1]) for row in markers):
        return False
    return _are_genotypes([row[3:] for row in markers], letters_only=bool(head[0][2]))


def _count_blanks(row: list[str]) -> int:
    return next((at for at, cell in enumerate(row) if cell), len(row))


def _has_positions(rows: Rows, first: int) -> bool:
    """The third row may give centimorgans. A sample without phenotypes would not pass for it."""
    cells = rows[2][first:]
    if _count_blanks(rows[2]) != first or not all(map(is_number, cells)):
        return False
    numbers = [float(cell.replace(",", ".")) for cell in cells]
    steps = pairwise(zip(rows[1][first:], numbers, strict=True))
    return not set(cells) <= _CODES or all(a[0] != b[0] or a[1] < b[1] for a, b in steps)


def _are_genotypes(rows: Rows, *, letters_only: bool = False) -> bool:
    cells = {cell for row in rows for cell in row} - CROSS_WORDS
    return are_letters(cells, wide=True) or (not letters_only and cells <= _CODES)


def read_cross(rows: Rows, name: str, options: Options) -> Cube:
    """The variable ``geno``, as counts of the allele B, or ``pheno``."""
    phenotypes, markers, chromosomes = _parts(rows, name, options)
    parts = {"geno": markers, "pheno": phenotypes}
    shapes = {key: each.shape for key, each in parts.items() if each.shape[1]}
    if choose_variable(shapes, options.variable, name) == "pheno":
        return phenotype_cube(phenotypes, name)
    if set(markers.to_numpy().ravel()) - CROSS_WORDS <= _CODES:
        cube = _from_codes(markers, name)
    else:
        cube = from_letters(markers, name, markers_in_rows=False)
    sites = Sites.of(chromosomes, np.full(len(chromosomes), UNKNOWN))
    if cube.sites is not None:
        sites = replace(cube.sites, chromosome=sites.chromosome)
    cube = replace(cube, sites=sites, sample_axis=0, numbered=False, sexes=cross_sexes(phenotypes))
    return without_male_hets(cube, name)


def cross_sexes(phenotypes: pd.DataFrame) -> Floats | None:
    """From the phenotypes ``sex`` and ``pgm``."""
    columns = {str(key).lower(): each for key, each in phenotypes.items()}
    reverse = as_text(columns["pgm"]) == "1" if "pgm" in columns else 0
    return sexes_of(columns.get("sex"), RQTL, reverse)


def cross_frame(rows: Rows, name: str, options: Options) -> pd.DataFrame:
    """The phenotypes, text too, as covariates."""
    return _parts(rows, name, options)[0]


def _parts(rows: Rows, name: str, options: Options) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    for row in rows:
        if len(row) != len(rows[0]):
            raise DataError(
                f"The row of {name} that starts with {row[0][:60]!r} has {len(row):,} fields, and "
                f"the first {len(rows[0]):,}. Correct it."
            )
    if not _is_plain(rows[:20]):
        rows = list(map(list, zip(*rows, strict=True)))
    first = _count_blanks(rows[1])
    label = next(filter(SUMMARY.fullmatch, rows[-1][:first]), None)
    if label and set(rows[-1][first:]) <= CROSS_WORDS:
        raise DataError(
            f"The last individual of {name} is {label!r} and has no genotypes, so it seems to sum "
            "up the others. Remove it."
        )
    names = list(map(as_label, rows[0]))
    frame = pd.DataFrame(rows[2 + _has_positions(rows, first) :], columns=names, dtype=object)
    ids = [at for at in range(first) if names[at] == options.ids or names_only_ids(names[at])]
    if ids:
        frame.index = pd.Index(frame.iloc[:, ids[0]].map(as_label))
    phenotypes = frame.iloc[:, [at for at in range(first) if at not in ids[:1]]]
    return typed(phenotypes, CROSS_WORDS, name, options), frame.iloc[:, first:], rows[1][first:]


def typed(
    frame: pd.DataFrame, missing: frozenset[str], name: str, options: Options
) -> pd.DataFrame:
    """A frame of text, with its columns of numbers as numbers."""
    cells = frame.to_numpy().ravel()
    decimal = options.decimal or find_decimal(cells, name, point_is_usual=True) or "."

    def column(texts: pd.Series) -> pd.Series:
        numbers = [np.nan if text in missing else to_number(text, decimal) for text in texts]
        return (
            texts.mask(texts.isin(missing)) if None in numbers else pd.Series(numbers, texts.index)
        )

    return frame.apply(column) if frame.shape[1] else frame


def phenotype_cube(frame: pd.DataFrame, name: str) -> Cube:
    """The numeric phenotypes. A cross keeps its sexes and directions among them."""
    coded = frame.columns.str.lower().isin(["sex", "pgm"])
    numeric = np.array([kind.kind in "biuf" for kind in frame.dtypes]) & ~coded
    for label, texts in frame.loc[:, ~numeric & ~coded].items():
        words = [text for text in texts.dropna() if not is_number(str(text))]
        if 0 < 2 * len(words) < texts.count():
            raise DataError(
                f"The phenotype {label!r} of {name} has the non-numeric value {words[0]!r}."
            )
    labels = (frame.index if frame.index.name else None, frame.columns[numeric])
    notes = left_out(list(frame.columns[~numeric]), name)
    values = frame.loc[:, numeric].to_numpy(float, na_value=np.nan)
    return Cube(values, labels, sample_axis=0, notes=notes, sexes=cross_sexes(frame))


def _from_codes(markers: pd.DataFrame, name: str) -> Cube:
    """R/qtl's 1, 2 and 3, unless a 0 shows that they are counts already."""
    codes = markers.mask(markers.isin(CROSS_WORDS)).to_numpy(float)
    values, notes = without_partial(codes, name)
    labels = (markers.index if markers.index.name else None, markers.columns)
    return Cube(values - (not (codes == 0).any()), labels, notes=notes, codes_known=True)
