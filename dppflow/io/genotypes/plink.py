"""PLINK 1 genotypes: counts of the first allele of the .bim file, as int8."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dppflow.core.compiled import bare_kernel
from dppflow.errors import DataError
from dppflow.io.genotypes.listings import beside, genotypes, read_people, read_variants, stem_of
from dppflow.io.lazy import BLOCK_CELLS, Stored, lazy_array
from dppflow.io.options import Options, filesystem, open_binary, version_of
from dppflow.io.table import Cube, Table

MISSING = -127
_BY_VARIANT, _BY_SAMPLE = b"\x6c\x1b\x01", b"\x6c\x1b\x00"
# Each byte's four calls as one word. Looking them up is several times faster than bed-reader.
_BYTES = np.array([2, MISSING, 1, 0], np.int8)[np.arange(256)[:, None] >> [0, 2, 4, 6] & 3]
_BYTES = _BYTES.view(np.uint32).ravel()


@dataclass(frozen=True)
class _Bed:
    """Columns are what the file holds one after another, four calls to a byte."""

    location: str
    n_rows: int

    def __call__(self, key: tuple[slice, ...]) -> np.ndarray:
        rows, columns = key
        system, path = filesystem(self.location)
        start, stop = (_offset(self.n_rows, each) for each in (columns.start, columns.stop))
        packed = np.frombuffer(system.cat_file(path, start=start, end=stop), np.uint8)
        if len(packed) != stop - start:
            raise EOFError("the file has become shorter")
        calls = np.empty((columns.stop - columns.start, self.n_rows), np.int8)
        _decode(packed.reshape(len(calls), -1), _BYTES, calls)
        return calls.T[rows]


@bare_kernel
def _decode(packed: np.ndarray, fours: np.ndarray, calls: np.ndarray) -> None:
    """NumPy's ``take`` would first widen every byte to an index, which takes most of the time."""
    for column in range(len(calls)):
        source, target = packed[column], calls[column]
        words = target[: len(target) // 4 * 4].view(np.uint32)
        for i in range(len(words)):
            words[i] = fours[source[i]]
        for i in range(4 * len(words), len(target)):
            target[i] = fours.view(np.int8)[4 * source[-1] + i % 4]


def _offset(n_rows: int, column: int) -> int:
    return len(_BY_VARIANT) + column * -(-n_rows // 4)


def read_plink(location: str, name: str, options: Options) -> Cube:
    stem, notes = stem_of(location, "bed", "bim", "fam", "pvar"), list[str]()
    bed = beside(stem, name, "bed")
    people = read_people(beside(stem, name, "fam", "psam"), notes)
    variants = read_variants(beside(stem, name, "bim", "pvar"), notes)
    with open_binary(bed) as file:
        order = file.read(len(_BY_VARIANT))
    if order not in (_BY_VARIANT, _BY_SAMPLE):
        raise DataError(f"{name} is not a PLINK 1 file. Write it with plink2 --make-bed.")
    turned = order == _BY_SAMPLE
    shape = (len(variants), len(people)) if turned else (len(people), len(variants))
    system, path = filesystem(bed)
    if (size := system.size(path)) != _offset(*shape):
        raise DataError(
            f"{name} has {size:,} bytes, but {len(people):,} samples and {len(variants):,} "
            f"variants need {_offset(*shape):,}. It is truncated, or the .bim or .fam file "
            "belongs to another."
        )
    stored = Stored(_Bed(bed, shape[0]), shape, np.dtype(np.int8), bed)
    values = lazy_array(stored, (shape[0], max(BLOCK_CELLS // shape[0], 1)), version_of(bed))
    return genotypes(values.T if turned else values, MISSING, people, variants, notes)


def write_plink(X: Table, bed: str, bim: str, fam: str) -> None:
    """Write counts of 0, 1 and 2 that are in memory, with their sites, to local files."""
    assert X.sites is not None
    n, p = X.shape
    codes = np.zeros((p, n + -n % 4), np.uint8)
    codes[:, :n] = np.array([0b11, 0b10, 0b00], np.uint8)[X.values.T]
    packed = codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
    Path(bed).write_bytes(_BY_VARIANT + packed.tobytes())
    sites = X.sites
    variants = sites.chromosome, X.columns, 0, sites.position
    listings = {
        bim: (*variants, sites.effect_allele, sites.other_allele),
        fam: (X.samples, X.samples, 0, 0, 0, -9),
    }
    for path, columns in listings.items():
        pd.DataFrame(dict(enumerate(columns))).to_csv(path, sep="\t", header=False, index=False)
