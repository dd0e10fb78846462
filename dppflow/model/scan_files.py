"""A scan on disk: a folder of Parquet tiles that the workers write, GWAS-SSF files, or images."""

import hashlib
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from dppflow._version import __version__
from dppflow.core.association.scores import Tests
from dppflow.errors import DataError
from dppflow.io.labels import as_text, label_text, listing
from dppflow.model.scan_table import ScanTable
from dppflow.runners.totals import Parts, Rows

_SSF_ROWS = 2**22  # that are sorted at once
_SSF_CHROMOSOMES = {"X": "23", "Y": "24", "MT": "25"}
_SSF = {
    "chromosome": "chromosome",
    "position": "base_pair_location",
    "effect_allele": "effect_allele",
    "other_allele": "other_allele",
    "effect": "beta",
    "se": "standard_error",
    "frequency": "effect_allele_frequency",
    "p": "p_value",
}


@dataclass(frozen=True)
class Tiles:
    """The sink that writes Parquet. A tile that is there already, from a checkpoint, is kept."""

    table: ScanTable
    folder: str
    checkpoint_stamp: str  # stands for the table, which the checkpoint's identity fixes

    def __call__(self, tests: Iterator[Tests], name: str) -> Parts:
        path = Path(self.folder, f"part-{name}.parquet")
        if not path.parent.is_dir():
            raise DataError(
                f"A worker cannot see the folder {self.folder}. Write the scan, and any "
                "checkpoint, where all the workers can."
            )
        if not path.exists() and (first := next(tests, None)) is not None:
            self.write(path, chain([first], tests))
        if path.exists():
            yield "tiles", Rows([np.array([path.name])])

    def write(self, path: Path, tests: Iterator[Tests]) -> None:
        from pyarrow import parquet

        tables = map(self.table.arrow, tests)
        first, partial = next(tables), path.with_name(f".{uuid.uuid4().hex}.partial")
        repeated = [each.name for each in first.schema if each.type != "double"]
        try:
            with parquet.ParquetWriter(partial, first.schema, use_dictionary=repeated) as writer:
                for table in chain([first], tables):
                    writer.write_table(table)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def scan_images(
    tests: Tests, labels: pd.Index | None, m: int, cut: float
) -> Iterator[tuple[str, str, Any]]:
    """Each predictor's name, with each of its images. A voxel without a test is 0."""
    for marker in np.unique(tests.marker):
        own = tests.take(tests.marker == marker)
        z = np.copysign(ndtri_exp(own.log_p - np.log(2)), own.effect)
        name = f"predictor{marker}" if labels is None else label_text(labels[marker])
        if labels is not None and np.count_nonzero(labels == labels[marker]) > 1:
            name += f"-{marker}"
        thresholded = np.where(own.log_p <= np.log(cut), z, 0)
        images = {"effect": own.effect, "se": own.se, "z": z, "thresholded": thresholded}
        for kind, values in images.items():
            yield name, kind, np.bincount(own.response, np.where(np.isnan(values), 0, values), m)


def check_ssf(table: ScanTable) -> None:
    sites = table.predictor_sites
    if sites is None or sites.effect_allele is None or sites.presumed:
        raise DataError(
            "GWAS-SSF needs each variant's position and alleles, which X does not give. Use "
            "genotypes in a format that has them, or --format parquet."
        )
    if table.responses is not None and as_text(table.responses).has_duplicates:
        names = as_text(table.responses)
        raise DataError(
            f"GWAS-SSF has a file for each response, and {listing(names[names.duplicated()])} "
            "is the name of several. Rename them."
        )


def write_ssf(tiles: list[Path], folder: Path) -> None:
    """A table in order of position for each response, with what is known of its metadata."""
    import pyarrow.dataset as ds

    data, counts, taken = ds.dataset(tiles), pd.Series(dtype=float), set[str]()
    for batch in data.to_batches(columns=["response"]):
        counts = counts.add(batch["response"].to_pandas().value_counts(), fill_value=0)
    columns = [*_SSF, "neg_log10_p", "n", "predictor", "response"]
    for _, some in counts.groupby(counts.cumsum() // _SSF_ROWS):
        rows = data.to_table(columns, filter=ds.field("response").isin(list(some.index)))
        frame = rows.to_pandas(types_mapper=pd.ArrowDtype).astype({"p": float})
        for response, own in frame.groupby("response"):
            stem = base = re.sub(r"[^\w.+-]|^[._]", "-", label_text(response))[:60]
            while stem.lower() in taken:  # some file systems ignore case
                stem = f"{base}-{len(taken)}" if stem == base else f"{stem}-"
            taken.add(stem.lower())
            _write_trait(own, folder / f"{stem}.tsv", label_text(response))


def _write_trait(rows: Any, path: Path, trait: str) -> None:
    import yaml

    table = rows[list(_SSF)].rename(columns=_SSF)
    if (rows["p"] < 1e-300).any():
        table = table.drop(columns="p_value").assign(neg_log_10_p_value=rows["neg_log10_p"])
    table["chromosome"] = table["chromosome"].replace(_SSF_CHROMOSOMES)
    ids = rows["predictor"].astype(str)
    table = table.assign(rsid=ids.where(ids.str.fullmatch(r"rs\d+")), n=rows["n"], marker=ids)
    number = pd.to_numeric(table["chromosome"].astype(object), errors="coerce")
    order = table.assign(number=number).sort_values(["number", "chromosome", "base_pair_location"])
    numbers = dict.fromkeys(table.columns[4:8], float)
    table.loc[order.index].astype(numbers).to_csv(
        path, sep="\t", index=False, na_rep="#NA", float_format="%.6g", lineterminator="\n"
    )
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
    metadata = {
        "data_file_name": path.name,
        "file_type": "GWAS-SSF v1.0",
        "data_file_md5sum": checksum.hexdigest(),
        "trait_description": [trait],
        "genome_assembly": None,
        "coordinate_system": "1-based",
        "genotyping_technology": None,
        "analysis_software": f"dppflow {__version__}",
        "samples": [{"sample_size": int(rows["n"].max()), "sample_ancestry_category": None}],
        "is_sorted": True,
        "is_harmonised": False,
    }
    path.with_name(f"{path.name}-meta.yaml").write_text(yaml.safe_dump(metadata, sort_keys=False))
