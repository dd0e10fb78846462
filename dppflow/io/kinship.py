"""A kinship that the user supplies: a matrix, or a file of GCTA, KING or PLINK 2."""

import os
import re
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dppflow.core.arrays import Floats, Indices, as_floats
from dppflow.errors import DataError
from dppflow.io.labels import as_text, is_default
from dppflow.io.matching.alignment import Rows, match_samples
from dppflow.io.options import filesystem, locate, open_binary
from dppflow.io.problem import Problem
from dppflow.io.reading import read
from dppflow.io.samples import comparable_samples, people_of

_SUFFIX = re.compile(r"\.(grm|rel|king)(\.bin|\.sp|\.gz|\.id)?$")
_PAIRS = re.compile(r"\.kin0?$")
_IMPLIED = (".grm.bin", ".grm.sp", ".grm.gz", ".grm", ".rel", ".rel.bin", ".king", ".king.bin")
_UNRELATED = 2**-4.5  # KING's coefficient below the third degree, where ancestry swamps it


@dataclass(frozen=True)
class _Read:
    matrix: Any
    labels: pd.Index | None
    only_related: bool = False  # whoever is not listed is unrelated to all


def read_kinship(source: Any, problem: Problem) -> tuple[Any, tuple[str, ...]]:
    """The matrix among a problem's samples, dense or sparse, and what to warn of."""
    name = f"kinship ({source})" if isinstance(source, str | os.PathLike) else "kinship"
    try:
        found = _from_file(source, name) if name != "kinship" else _from_object(source, name)
    except DataError:
        raise
    except (ValueError, TypeError, IndexError, KeyError, EOFError, OSError) as error:
        raise DataError(
            f"{name} cannot be read ({error}). Give 'auto', 'none', a square matrix, or a file of "
            "GCTA, KING or PLINK 2 with its ids beside it."
        ) from error
    K = found.matrix
    if K.ndim != 2 or K.shape[0] != K.shape[1]:
        raise DataError(f"{name} has the shape {K.shape}. Give a row and a column for each sample.")
    rows, notes = _positions(found, problem, name)
    if found.only_related:  # those who are not listed each get a row of their own
        K = sparse.block_diag([K, sparse.eye_array(len(rows))], format="csr")
        rows = np.where(rows < 0, found.matrix.shape[0] + np.arange(len(rows)), rows)
    K = K.tocsr()[rows][:, rows] if sparse.issparse(K) else K[np.ix_(rows, rows)]
    if not np.isfinite(K.data if sparse.issparse(K) else K).all():
        raise DataError(f"{name} has missing or infinite values. Fill them in; 0 is unrelated.")
    largest = abs(K).max()
    if abs(K - K.T).max() > 1e-4 * largest:
        raise DataError(f"{name} is not symmetric. List its rows and columns in the same order.")
    if K.diagonal().min() < 0 or K.diagonal().max() < 0.9 * largest or not largest:
        raise DataError(
            f"{name} relates some samples more to others than any is to itself. Give a kinship "
            "with its diagonal, and not distances."
        )
    return (K + K.T) / 2, notes


def _positions(found: _Read, problem: Problem, name: str) -> tuple[Indices, tuple[str, ...]]:
    n, size = problem.X.shape[0], found.matrix.shape[0]
    tables = [each for each in (problem.X, problem.Y) if each.samples is not None]
    tables = [each for each in tables if not is_default(each.samples)]
    count, kept = problem.given or (n, np.arange(n))
    numbered = bool(tables) and np.array_equal(np.asarray(tables[0].samples), kept)
    if found.labels is not None and tables and not numbered:
        ours = Rows.of(tables[0])
        if not found.only_related:
            match = match_samples(
                ours, Rows(name, size, found.labels, False), join=None, lookup=True
            )
            return np.arange(n) if match.positions is None else match.positions, match.notes
        mine, theirs = comparable_samples(ours.labels, found.labels)
        if size and not (theirs.is_unique and mine.isin(theirs).any()):
            raise DataError(f"The ids of {name} are not those of {ours.name}. Give the same ids.")
        return theirs.get_indexer(mine), ()
    if found.only_related:
        raise DataError(f"{name} lists pairs by their ids, which X lacks. Give its samples ids.")
    if size not in (count, n):
        raise DataError(
            f"{name} has {size:,} rows and {problem.X.name} has {count:,}. Give it one for each "
            "sample, in the same order, or give both ids."
        )
    return kept if size == count else np.arange(n), ()


def _from_object(source: Any, name: str) -> _Read:
    if sparse.issparse(source):
        return _Read(sparse.csr_array(source, dtype=float), None)
    if isinstance(source, pd.DataFrame):
        rows, columns = as_text(source.index), as_text(source.columns)
        labels = next((each for each in source.axes if not is_default(each)), None)
        if rows.is_unique and set(rows) == set(columns) and len(rows) == len(columns):
            source = source.iloc[:, columns.get_indexer(rows)]
        if source.shape[0] == source.shape[1]:
            return _Read(source.to_numpy(dtype=float), labels)
    if source is None or (np.isscalar(source) and not isinstance(source, str)):
        raise ValueError(f"it is {source!r}")
    table = read(source, name="kinship")
    values = as_floats(np.asarray(table.values), table.missing)
    if values.shape[0] != values.shape[1]:
        return _Read(values, None)
    return _from_object(pd.DataFrame(values, table.identities, table.columns), name)


def _from_file(source: str | os.PathLike[str], name: str) -> _Read:
    location = locate(source)
    if _PAIRS.search(location):
        return _from_pairs(location)
    stem = location.removesuffix(".id")
    candidates = (stem, *(stem + end for end in (".bin", ".sp", ".gz", *_IMPLIED)))
    location = next(filter(_exists, candidates), location)
    if not _exists(location):
        raise FileNotFoundError("there is no such file")
    if not (suffix := _SUFFIX.search(location)):
        return _from_object(location, name)
    kind, form = suffix.groups()
    labels = _ids(f"{location[: suffix.start()]}.{kind}.id")
    if kind == "grm" and form != ".bin":  # GCTA counts from 0 in a sparse file, and else from 1
        table = _table(location, header=None)
        i, j = (table[at].to_numpy(int) - (form != ".sp") for at in (0, 1))
        matrix = _symmetric(i, j, table.iloc[:, -1].to_numpy(float), len(labels))
        return _Read(matrix if form == ".sp" else matrix.toarray(), labels)
    with open_binary(location) as file:
        content = file.read()
    matrix = _square(content, form == ".bin", len(labels), diagonal=kind != "king")
    if kind == "king":
        matrix = np.where(matrix < _UNRELATED, 0.0, 2 * matrix)
        np.fill_diagonal(matrix, 1.0)
        return _Read(sparse.csr_array(matrix), labels)
    return _Read(matrix, labels)


def _exists(location: str) -> bool:
    system, path = filesystem(location)
    return bool(system.exists(path))


def _table(location: str, **options: Any) -> pd.DataFrame:
    with open_binary(location) as file:
        content = file.read()
    compression = "gzip" if content.startswith(b"\x1f\x8b") else None
    return pd.read_csv(BytesIO(content), sep=r"\s+", compression=compression, **options)


def _ids(location: str) -> pd.Index:
    table = _table(location, header=None, dtype=str, keep_default_na=False)
    first = table.iloc[0, 0]
    if first in ("#FID", "#IID"):
        table = table.iloc[1:]
    if first == "#IID" or table.shape[1] == 1:
        return pd.Index(table[0].to_numpy(), name="sample")
    return people_of(table[0], table[1])


def _square(content: bytes, binary: bool, n: int, *, diagonal: bool) -> Floats:
    """From a square, perhaps with zeros above its diagonal, or from the lower triangle's rows."""
    counts = n * n, n * (n + 1) // 2 if diagonal else n * (n - 1) // 2
    if binary:
        width = next((each for each in (4, 8) if len(content) / each in counts), 4)
        values = np.frombuffer(content, f"<f{width}", len(content) // width).astype(float)
    else:
        values = np.concatenate([np.array(line.split(), float) for line in content.splitlines()])
    if len(values) not in counts:
        raise ValueError(f"it has {len(values):,} numbers for {n:,} ids")
    if len(values) == n * n:
        matrix = values.reshape(n, n)
    else:
        matrix = np.zeros((n, n))
        matrix[np.tri(n, k=diagonal - 1, dtype=bool)] = values
    return matrix if np.triu(matrix, 1).any() else matrix + np.tril(matrix, -1).T


def _symmetric(i: Indices, j: Indices, values: Floats, n: int) -> sparse.csr_array:
    """Each pair counts once, in whichever order and however often it is listed."""
    low, high = np.minimum(i, j), np.maximum(i, j)
    once = np.unique(low * n + high, return_index=True)[1]
    upper = sparse.csr_array((values[once], (low[once], high[once])), shape=(n, n))
    return sparse.csr_array(upper + sparse.triu(upper, 1).T)


def _from_pairs(location: str) -> _Read:
    """KING writes pairs within families to .kin, and the others to .kin0."""
    stem, ends, values = _PAIRS.sub("", location), [], []
    for each in {location, *filter(_exists, (f"{stem}.kin", f"{stem}.kin0"))}:
        table = _table(each, dtype=str, keep_default_na=False)
        table.columns = table.columns.str.lstrip("#").str.upper().str.replace("IID", "ID")
        if not {"ID1", "ID2", "KINSHIP"} <= set(table.columns):
            raise ValueError("its first line must name ID1, ID2 and KINSHIP, apart by blanks")
        table = table[table["KINSHIP"].astype(float) >= _UNRELATED]
        families = [table.get(f"FID{side}", table.get("FID", "0")) for side in "12"]
        ends.append(
            [
                pd.DataFrame({"family": family, "id": table[f"ID{side}"]})
                for family, side in zip(families, "12", strict=True)
            ]
        )
        values.append(2 * table["KINSHIP"].to_numpy(float))
    listed = pd.concat([pair[side] for side in (0, 1) for pair in ends])
    distinct = listed.drop_duplicates()
    people = people_of(distinct["family"], distinct["id"])
    i, j = np.split(people.get_indexer(pd.MultiIndex.from_frame(listed)), 2)
    matrix = _symmetric(i, j, np.concatenate(values).clip(max=1), len(people))
    labels = (
        people if (distinct["family"] != "0").any() else pd.Index(distinct["id"], name="sample")
    )
    return _Read(matrix + sparse.eye_array(len(people)), labels, only_related=True)
