"""`dppflow map` on planted effects in the field's files, and on real studies."""

import io
import os
import pty
import re
import sys
import termios
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed, to_bed

import dppflow
from tests.estimators.planted import PRIVATE, assert_finds, assert_same_map, pairs_of, plant

STUDY = plant()
MARKERS = pd.DataFrame(
    {"chromosome": np.arange(240) // 60 + 1, "position": (np.arange(240) % 60 + 1) * 100_000},
    STUDY.X.columns,
)
GENES = pd.DataFrame(
    {"#chr": [f"chr{j % 4 + 1}" for j in range(100)], "start": 50_000 * np.arange(100)},
    STUDY.Y.columns,
)
GENES.loc["g50"] = "chr2", 249_999  # rs62 is at 300,000
MAP = "map genotypes.bed genes.bed -o model.zarr"


def write_plink(path, X, alleles="AG"):
    properties = {
        "fid": X.index,
        "iid": X.index,
        "sid": X.columns,
        "chromosome": MARKERS["chromosome"][X.columns],
        "bp_position": MARKERS["position"][X.columns],
        "allele_1": [alleles[0]] * X.shape[1],
        "allele_2": [alleles[1]] * X.shape[1],
    }
    counts = X.to_numpy(float, copy=True)  # bed-reader refuses the read-only view of pandas 3
    to_bed(path, counts, {name: list(each) for name, each in properties.items()})


@pytest.fixture
def cli(cli):
    write_plink("genotypes.bed", STUDY.X)
    genes = GENES.assign(end=GENES["start"] + 1, gene_id=GENES.index).join(STUDY.Y.T)
    genes.to_csv("genes.bed", sep="\t", index=False)
    return cli


def table(cli, name):
    shown = cli(f"show model.zarr --table {name} --csv")
    assert shown.status == 0, shown.err
    return pd.read_csv(io.StringIO(shown.out))


def test_the_tables_carry_positions_alleles_and_distances(cli):
    done = cli(MAP)
    assert (done.status, done.err) == (0, "")
    assert "rs14" in done.out and "false discovery rate of 5%" in done.out
    assert_finds(dppflow.load("model.zarr"), STUDY.truth)
    for name in ("loci", "sets", "pairs"):
        rows = table(cli, name).set_index("predictor")
        assert rows[list(MARKERS)].equals(MARKERS.loc[rows.index])
        assert set(rows["effect_allele"]) == {"A"}
    pairs = rows.set_index("response", append=True)
    assert pairs["distance"]["rs62", "g50"] == 50_000
    assert np.isnan(pairs["distance"]["rs200", "g60"])  # chromosomes 4 and 1


def test_an_effect_is_that_of_the_effect_allele_however_the_file_counts(cli):
    write_plink("flipped.bed", 2 - STUDY.X, "GA")
    assert cli(MAP).status == cli("map flipped.bed genes.bed -o flipped.zarr").status == 0
    models = [dppflow.load(name) for name in ("model.zarr", "flipped.zarr")]
    for model, allele, sign in zip(models, "AG", (1, -1), strict=True):
        pairs = pairs_of(model).loc[list(PRIVATE)]
        assert set(pairs["effect_allele"]) == {allele}
        assert list(sign * pairs["effect"]) == pytest.approx(list(PRIVATE.values()), abs=0.3)
    expected = np.asarray(models[0].predict("genotypes.bed"))
    with pytest.warns(dppflow.DPPWarning, match="allele"):
        assert np.asarray(models[0].predict("flipped.bed")) == pytest.approx(expected, abs=1e-6)


def test_a_file_for_each_chromosome_gives_the_same_map(cli):
    for chromosome, markers in MARKERS.groupby("chromosome"):
        write_plink(f"chr{chromosome}.bed", STUDY.X[markers.index])
    assert cli(MAP).status == 0
    assert cli("map chr1.bed chr2.bed chr3.bed chr4.bed genes.bed -o parts.zarr").status == 0
    assert_same_map(dppflow.load("parts.zarr"), dppflow.load("model.zarr"))


def test_the_flags_are_the_librarys_arguments(cli):
    samples = STUDY.X.index
    pd.Series(np.arange(190) % 7, samples[10:], name="age").to_csv("age.csv")
    pd.Series([f"f{i // 4}" for i in range(200)], samples, name="family").to_csv("families.csv")
    flags = "--fdr 0.001 --seed 4 --covariates age.csv --groups families.csv"
    assert "--join inner" in cli(f"{MAP} {flags}").error
    assert cli(f"{MAP} {flags} --join inner --json").json["n_samples"] == 190
    with pytest.warns(dppflow.DPPWarning):
        expected = dppflow.DPPMap(fdr=0.001, random_state=4).fit(
            "genotypes.bed", "genes.bed", covariates="age.csv", groups="families.csv", join="inner"
        )
    model = dppflow.load("model.zarr")
    assert model.get_params() == expected.get_params()
    assert_same_map(model, expected)


def test_finding_nothing_is_a_success_with_empty_tables(cli):
    STUDY.Y.iloc[:, 75:].to_csv("quiet.csv")
    assert cli("map genotypes.bed quiet.csv -o model.zarr --fdr 0.01").status == 0
    pairs = table(cli, "pairs")
    assert pairs.empty and {"predictor", "response", "effect", "se", "q"} <= set(pairs)
    assert cli("report model.zarr -o report.html").status == 0


def test_a_checkpoint_is_resumed(cli):
    assert cli(f"{MAP} --checkpoint passes").status == 0
    *kept, last = sorted(Path("passes").glob("pass-*"))
    written = [path.stat().st_mtime_ns for path in kept]
    last.unlink()
    again = cli("map genotypes.bed genes.bed -o again.zarr --checkpoint passes")
    assert (again.status, again.err) == (0, "")
    assert last.exists() and [path.stat().st_mtime_ns for path in kept] == written
    assert_same_map(dppflow.load("again.zarr"), dppflow.load("model.zarr"))


def test_progress_bars_are_drawn_on_a_terminal_only(cli, monkeypatch):
    monkeypatch.setattr("dppflow.runners.progress._DELAY", 0)
    assert cli(MAP).err == ""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    with ThreadPoolExecutor(1) as reader, os.fdopen(ours, "rb") as screen:
        drawn = reader.submit(everything, screen)  # a full terminal would block the command
        with os.fdopen(theirs, "w") as terminal, monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", terminal)
            assert cli(f"{MAP} --overwrite --json").json["n_samples"] == 200
        assert len(set(re.findall(rb"\r([A-Z][^\r]*?) +0%", drawn.result()))) >= 3


def everything(screen):
    drawn = b""
    with suppress(OSError):  # which is how a terminal ends
        while part := screen.read1():
            drawn += part
    return drawn


@pytest.mark.parametrize("rate", ["0", "1", "5", "5%", "nan", "-0.1"])
def test_a_bad_rate_is_a_mistake_in_the_flags(rate, cli):
    done = cli(f"{MAP} --fdr={rate}")
    assert done.status == 2 and "--fdr" in done.err and not Path("model.zarr").exists()


def test_a_model_is_not_replaced_unasked_and_a_fit_has_no_pairs(cli):
    assert cli("fit X.csv Y.csv -o model.zarr --search none").status == 0
    assert "--overwrite" in cli(MAP).error
    assert "dppflow map" in cli("show model.zarr --table pairs").error


def strongest(pairs, response):
    own = pairs[pairs["response"] == response]
    return own.loc[(own["effect"] / own["se"]).abs().idxmax()]


def test_geuvadis_alone_and_on_two_workers(cli, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "data/geuvadis_chr22")
    line = "map genotypes.bed phenotypes.bed.gz --covariates covariates.txt.gz --join inner -o"
    assert cli(line, tmp_path / "model.zarr").status == 0
    assert cli(line, tmp_path / "workers.zarr", "--workers", 2).status == 0
    monkeypatch.chdir(tmp_path)
    assert cli("show model.zarr --table pairs --csv pairs.csv").status == 0

    pairs = pd.read_csv("pairs.csv")
    near = pairs[pairs["distance"].abs() <= 1_000_000]
    assert near["response"].nunique() >= 91 and len(near) >= 0.85 * len(pairs)
    assert strongest(pairs, "ENSG00000260065.1")["predictor"] == "rs4275"
    assert_same_map(dppflow.load("workers.zarr"), dppflow.load("model.zarr"))


def test_the_known_loci_of_related_mice(cli, shared):
    """A third of the mice are enough. The benchmark maps them all."""
    folder = shared / "data/hs_mice"
    pd.read_csv(folder / "traits.csv").iloc[::3].to_csv("traits.csv", index=False)
    inputs = folder / "covariates.csv", folder / "genotypes.bed", "traits.csv"
    done = cli("map -o model.zarr --join inner --covariates", *inputs)
    assert done.status == 0, done.err
    pairs = table(cli, "pairs")
    with open_bed(folder / "genotypes.bed") as bed:
        genotypes = pd.DataFrame(bed.read(), columns=bed.sid)
    for trait, marker in {"ALP": "rs4224852", "Albino": "rs6180537"}.items():
        assert genotypes[strongest(pairs, trait)["predictor"]].corr(genotypes[marker]) ** 2 >= 0.5
    # HDL's known marker is the scan's best. Two others beside it fit better still, and are listed.
    assert table(cli, "by_response").set_index("response")["predictor"]["HDL"] == "rs13476237"
    near = pairs.query("response == 'HDL' and chromosome == 1")["position"]
    assert len(near) and (near - 92_616_609).abs().max() < 3e6
    assert pairs.groupby("response")["chromosome"].nunique().max() <= 5  # of 19
