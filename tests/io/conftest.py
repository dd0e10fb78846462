import pickle
import shutil
import subprocess
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from dppflow import DPP
from dppflow.core.arrays import as_floats
from dppflow.errors import DPPWarning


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


@pytest.fixture(scope="session")
def write_vcf():
    """Write records, whose fields are parted by blanks, below a header."""

    def write_vcf(path, samples, records, declared=("GT", "DS", "GP")):
        kinds = {"GT": "1,Type=String", "DS": "A,Type=Float", "GP": "G,Type=Float"}
        kinds["HDS"] = "2,Type=Float"
        contigs = dict.fromkeys(record.split()[0] for record in records)
        lines = [
            "##fileformat=VCFv4.2",
            *(f"##contig=<ID={contig}>" for contig in contigs),
            *(f'##FORMAT=<ID={key},Number={kinds[key]},Description="">' for key in declared),
            " ".join(["#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT", *samples]),
            *records,
        ]
        path.write_text("\n".join(lines).replace(" ", "\t") + "\n")
        return path

    return write_vcf


@dataclass(frozen=True)
class Cohort:
    """Counts of ALT, with the fields of their variants, and responses that depend on them all."""

    counts: pd.DataFrame
    variants: pd.DataFrame
    males: np.ndarray
    Y: pd.DataFrame

    def records(self):
        """As in a VCF, in which a male's X is haploid."""
        for (_, variant), (_, counts) in zip(
            self.variants.iterrows(), self.counts.items(), strict=True
        ):
            single = self.males & (variant["CHROM"] == "chrX")
            calls = [
                ({0: "0", 2: "1"} if haploid else {0: "0/0", 1: "0/1", 2: "1/1"}).get(count, ".")
                for count, haploid in zip(counts, single, strict=True)
            ]
            yield " ".join([*map(str, variant), ". . . GT", *calls])


@pytest.fixture(scope="session")
def cohort():
    rng, n, p = np.random.default_rng(0), 80, 24
    alleles = [("A", "G"), ("C", "T"), ("A", "T"), ("G", "A"), ("AT", "A"), ("T", "G")] * 4
    variants = pd.DataFrame(
        {
            "CHROM": np.repeat(["chr1", "chr2", "chr10", "chrX"], 6),
            "POS": 5_000_000 + 1000 * (np.arange(p) % 6),
            "ID": [f"rs{at}" for at in range(p)],
            "REF": [pair[0] for pair in alleles],
            "ALT": [pair[1] for pair in alleles],
        }
    )
    counts, males = rng.binomial(2, rng.uniform(0.15, 0.6, p), (n, p)) * 1.0, np.arange(n) % 2 == 0
    counts[males, 18:] = 2 * (counts[males, 18:] > 0)
    ids = pd.Index([f"S{row}" for row in range(n)], name="sample")
    effects = rng.choice([-1.0, 1.0], (p, 1)) * rng.uniform(1, 2, 5)
    Y = pd.DataFrame(counts @ effects + rng.normal(0, 0.3, (n, 5)), ids).add_prefix("gene")
    counts[rng.random((n, p)) < 0.01] = np.nan
    return Cohort(pd.DataFrame(counts, ids, list(variants["ID"])), variants, males, Y)


@pytest.fixture(scope="session")
def cohort_vcf(cohort, write_vcf, tmp_path_factory):
    path = tmp_path_factory.mktemp("cohort") / "cohort.vcf"
    return write_vcf(path, cohort.counts.index, list(cohort.records()))


@pytest.fixture(scope="session")
def cohort_model(cohort, cohort_vcf):
    """A model that uses every variant, and what it must predict for the cohort."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DPPWarning)
        model = DPP(1, lam=1e-3).fit(cohort_vcf, cohort.Y)
    assert model.coef_.any(axis=0).all()
    filled = cohort.counts.fillna(cohort.counts.mean()).to_numpy()
    return model, filled @ model.coef_.T + model.intercept_
