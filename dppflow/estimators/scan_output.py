"""A scan that goes to disk."""

import json
import shutil
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dppflow._version import __version__
from dppflow.core.association.scores import Tests
from dppflow.core.clusters.record import LEVEL
from dppflow.errors import DataError
from dppflow.estimators.scan import Job, Opened, warn_of
from dppflow.io.atomic import SCAN_MARKER, atomic_output
from dppflow.io.images.writing import write_folder
from dppflow.io.options import locate, require
from dppflow.methods.scan import keep, kept
from dppflow.model.scan_files import Tiles, check_ssf, scan_images, write_ssf
from dppflow.model.scan_table import ScanTable
from dppflow.runners.checkpoint_format import fingerprint
from dppflow.runners.resources import size_text

# On disk, as measured. GWAS-SSF is text, made from Parquet.
_ROW_BYTES = {"parquet": 45, "tensorqtl": 38, "gwas-ssf": 130}
_MOST_MAPS = 100  # predictors; more is a whole scan asked for by mistake


def write_scan(
    job: Job, output: str, form: str, *, overwrite: bool = False, checkpoint: str | None = None
) -> dict[str, Any]:
    """Write a folder, whole or not at all, and give the facts that it also holds."""
    problem = job.problem
    if form != "parquet" and (
        job.asked.dominance or problem.X.founders or problem.interaction is not None
    ):
        raise DataError(f"--format {form} holds only additive effects. Use --format parquet.")
    if form == "images":
        return _write_images(job, output, overwrite, checkpoint)
    require("pyarrow", "parquet", "Writing a scan")
    labels = ScanTable.of(problem, (), (), False)
    if form == "gwas-ssf":
        check_ssf(labels)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(atomic_output(output, overwrite=overwrite)))
        folder.mkdir()
        if (size := job.rows * _ROW_BYTES[form]) > (free := shutil.disk_usage(folder).free):
            raise DataError(
                f"{output} would have {job.rows:,} rows and take {size_text(size)}, and its disk "
                f"has {size_text(free)} free. Ask for less with --p-max, --window, --predictors "
                "or --responses."
            )
        stamp = checkpoint and fingerprint((labels, form))
        opened = stack.enter_context(job.opened(checkpoint, table=stamp))
        if checkpoint is not None:
            tiles = Path(locate(checkpoint), "tiles")
            tiles.mkdir(exist_ok=True)
        else:
            tiles = Path(stack.enter_context(TemporaryDirectory(dir=folder.parent)))
        sink = Tiles(opened.table(tensorqtl=form == "tensorqtl"), str(tiles), str(tiles))
        paths = _written(opened, sink)
        if form == "gwas-ssf":
            write_ssf(paths, folder)
            opened.notes.append(
                "The GWAS Catalog also needs genome_assembly, genotyping_technology and the "
                "samples' ancestry. Fill them in, in each -meta.yaml."
            )
        else:
            for path in paths:
                _link(path, folder / path.name)
        facts = _facts(opened, _count_rows(paths), form)
        (folder / SCAN_MARKER).write_text(json.dumps(facts, indent=1))
    warn_of(opened.notes)
    return facts


def _write_images(job: Job, output: str, overwrite: bool, checkpoint: str | None) -> dict[str, Any]:
    """Each predictor's maps. ``p_max`` cuts only the thresholded one, by default as Bonferroni."""
    X, Y = job.problem.X, job.problem.Y
    if Y.space is None:
        raise DataError(f"{Y.name} is no image or surface. Use --format parquet.")
    if len(job.variants) > _MOST_MAPS:
        raise DataError(
            f"--format images writes the maps of up to {_MOST_MAPS} predictors, and there are "
            f"{len(job.variants):,}. Choose some with --predictors."
        )
    cut = job.asked.p_max or LEVEL / len(job.responses)
    job = replace(job, asked=replace(job.asked, p_max=None))
    with atomic_output(output, overwrite=overwrite) as folder:
        Path(folder).mkdir()
        with job.opened(checkpoint, table="images") as opened:
            tests = kept(opened.run(keep), opened.hypotheses)
        maps = scan_images(tests, X.columns, Y.shape[1], cut)
        write_folder(Y.space, maps, folder, overwrite=False)
        facts = _facts(opened, len(tests), "images") | {"threshold": cut}
        Path(folder, SCAN_MARKER).write_text(json.dumps(facts, indent=1))
    warn_of(opened.notes)
    return facts


def _written(opened: Opened, sink: Tiles) -> list[Path]:
    """The tiles, of which there is at least one."""
    totals = opened.run(sink, carriers=sink.table.tensorqtl)
    if "tiles" not in totals:
        path = Path(sink.folder, "part-empty.parquet")
        sink.write(path, iter([Tests.blank(0, len(sink.table.labels))]))
        return [path]
    paths = [Path(sink.folder, name) for name in sorted(totals["tiles"].joined())]
    if lost := [path for path in paths if not path.exists()]:
        raise DataError(
            f"{lost[0]} has gone. If it was in a checkpoint, delete that and start again."
        )
    return paths


def _link(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:  # another disk, or one without links
        shutil.copyfile(source, target)


def _count_rows(paths: list[Path]) -> int:
    from pyarrow import parquet

    return sum(parquet.read_metadata(path).num_rows for path in paths)


def _facts(opened: Opened, rows: int, form: str) -> dict[str, Any]:
    return {
        "dppflow": __version__,
        "format": form,
        "n_samples": len(opened.study.Z),
        "n_predictors": len(opened.variants),
        "n_responses": len(opened.job.responses),
        "kinship": opened.study.label,
        "terms": list(opened.hypotheses.terms.tests),
        "rows": rows,
        "warnings": list(dict.fromkeys(opened.notes)),
    }
