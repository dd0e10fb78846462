"""Formats that are known but not read, each with the line that converts it."""

import re
import shlex

from dppflow.errors import DataError

# kind: what it is, and the way out, in which {file} is quoted for the shell and {text} for code
_KINDS = {
    "xls": ("an old Excel .xls workbook", "Convert it: soffice --convert-to xlsx {file}"),
    "ods": ("an OpenDocument .ods workbook", "Convert it: soffice --convert-to xlsx {file}"),
    "pickle": ("a pickle", "Pickles can run code. Save it as Parquet or .npy."),
    "10x": (
        "a 10x Genomics count matrix",
        "Convert it in Python: import scanpy; scanpy.read_10x_h5({text}).write('counts.h5ad')",
    ),
    "10x folder": (
        "a folder of 10x Genomics counts",
        "Convert it in Python: import scanpy; scanpy.read_10x_mtx({text}).write('counts.h5ad')",
    ),
    "mtx": (
        "a Matrix Market file, as in 10x Genomics' folders",
        "Convert it in Python: import scanpy; scanpy.read_mtx({text}).T.write('counts.h5ad'), or "
        "with scanpy.read_10x_mtx on its folder, which keeps the names.",
    ),
    "bimbam": (
        "a BIMBAM file of mean genotypes",
        "It has no sample ids. Drop its alleles with awk -F'[, \\t]+' '{{$2=$3=\"\"; print}}' "
        "{file} > geno.txt, and read that with samples_in='columns' (--samples-in columns).",
    ),
    "bioconductor": (
        "an R file with a Bioconductor or other S4 object",
        "Save its matrix in R: saveRDS(t(as.matrix(SummarizedExperiment::assay(readRDS({text})))), "
        "'matrix.rds'). For an ExpressionSet, use Biobase::exprs in place of assay.",
    ),
    "gds": ("a GDS file", "Convert it in R: SeqArray::seqGDS2VCF({text}, 'genotypes.vcf.gz')"),
}
SUFFIXES = {
    **{f".{kind}": kind for kind in ("xls", "ods", "mtx", "gds")},
    **dict.fromkeys((".pkl", ".pickle"), "pickle"),
}
_BIMBAM = re.compile(r"[^\s,]+([,\s]+[ACGT]+){2}([,\s]+([012](\.\d+)?|NA)){3,}[,\s]*$")


def refusal(kind: str, location: str, name: str) -> DataError:
    what, way_out = _KINDS[kind]
    way_out = way_out.format(file=shlex.quote(location), text=repr(location))
    return DataError(f"{name} is {what}, which is not read. {way_out}")


def kind_of_text(lines: list[str]) -> str | None:
    """The foreign format that the first lines of a text file show, if any."""
    if lines and lines[0].startswith("%%MatrixMarket"):
        return "mtx"
    starts = (
        line if len(line) < 400 else re.sub(r"[^\s,]*$", "", line[:400]) for line in lines[:5]
    )
    return "bimbam" if lines and all(map(_BIMBAM.match, starts)) else None
