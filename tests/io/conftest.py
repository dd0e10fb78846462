import pickle
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from dppflow.core.arrays import as_floats


@pytest.fixture
def frame():
    """A small table with a gap, and ids that are easily mangled."""
    values = np.random.default_rng(0).normal(size=(6, 4)).round(4) * [1, 10, 1000, 1]
    values[2, 1] = np.nan
    samples = pd.Index(["007", "S 2", "Zoë", "12", "s5", "s6"], name="sample")
    return pd.DataFrame(values.round(4), samples, ["Größe", "b-1", "c", "d"])


@pytest.fixture(scope="session")
def numbers():
    """A table's values as floats. Lazy ones go through pickle first, as they do to a worker."""

    def numbers(table):
        values = table.values
        if table.lazy:
            values = pickle.loads(pickle.dumps(values)).compute(scheduler="synchronous")
            assert values.dtype == table.values.dtype
        return as_floats(values, table.missing)

    return numbers


@pytest.fixture(scope="session")
def same(numbers):
    """Assert that a table has the numbers and the labels of a data frame."""

    def same(table, frame, *, samples=True, columns=True):
        np.testing.assert_array_equal(numbers(table), frame.to_numpy(dtype=float))
        pairs = ((table.samples, frame.index, samples), (table.columns, frame.columns, columns))
        for found, expected, labelled in pairs:
            assert (None if found is None else list(found)) == (
                list(expected) if labelled else None
            )

    return same


@pytest.fixture(scope="session")
def written_by_r(tmp_path_factory):
    """A folder of files from R itself."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    folder = tmp_path_factory.mktemp("r")
    script = """
    m <- matrix(c(1.5, -2, NA, 4, 5.25, 6), 3, dimnames = list(c("007", 'a "b"', "c"), c("x", "y")))
    write.csv(m, "write.csv"); write.csv2(m, "write.csv2"); write.table(m, "write.table")
    write.table(m, "tabs", sep = "\t"); write.table(m, "corner", sep = "\t", col.names = NA)
    write.table(m, "commas", dec = ","); write.csv(m, "empty", na = "")
    write.csv(data.frame(sample = rownames(m), m, row.names = NULL), "numbered")
    write.csv(m, gzfile("gzip")); write.csv(m, bzfile("bzip2")); write.csv(m, xzfile("xz"))
    write.csv2(m[, "y", drop = FALSE], "one-column", row.names = FALSE)
    saveRDS(m, "matrix.rds"); saveRDS(as.data.frame(m), "frame.rds", compress = "xz")
    saveRDS(m, "version2.rds", version = 2); saveRDS(m, "ascii.rds", ascii = TRUE)
    saveRDS(data.frame(sample = rownames(m), m, row.names = NULL), "ids.rds")
    saveRDS(Matrix::Matrix(m, sparse = TRUE), "sparse.rds")
    counts <- matrix(c(0L, NA, 2L, 1L), 2); flags <- counts > 0
    named <- counts; named_flags <- flags; rownames(named) <- rownames(named_flags) <- c("a", "b")
    twice <- data.frame(a = c(0L, NA), a = c(2, 1), check.names = FALSE)
    cube <- array(1:24, c(2, 3, 4)); study <- list(geno = m)
    about <- data.frame(age = c(30L, 41L, 52L), sex = factor(c("m", "f", "m")))
    rownames(about) <- rownames(m)
    save(counts, flags, named, named_flags, twice, cube, study, about, file = "many.RData")
    """
    subprocess.run(["Rscript", "-"], input=script, text=True, cwd=folder, check=True)
    return folder
