"""`dppflow scan`, from files to each of its formats."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import dppflow

INPUTS = "study/genotypes.bed study/expression.bed.gz --covariates study/covariates.csv"
KEYS = ["response", "predictor"]


@pytest.fixture
def expected(cli):
    assert cli("simulate --study eqtl -n 80 -p 300 -m 12 -o study").status == 0
    X, Y, _, covariates = INPUTS.split()
    return dppflow.scan(X, Y, covariates).set_index(KEYS).sort_index()


def written(path):
    return pd.read_parquet(path).set_index(KEYS).sort_index()


def test_parquet_holds_the_librarys_table(cli, expected):
    assert cli(f"scan {INPUTS} -o scan.parquet --json").json["rows"] == len(expected)
    pd.testing.assert_frame_equal(written("scan.parquet"), expected, check_dtype=False)
    assert "exists" in cli(f"scan {INPUTS} -o scan.parquet").error
    assert cli(f"scan {INPUTS} -o none.parquet --p-max 1e-200").status == 0
    assert list(written("none.parquet")) == list(expected) and written("none.parquet").empty


def test_tensorqtls_nominal_columns(cli, expected):
    assert cli(f"scan {INPUTS} -o cis --format tensorqtl --window 100000").status == 0
    table = pd.read_parquet("cis")
    names = "start_distance af ma_samples ma_count pval_nominal slope slope_se"
    assert list(table) == ["phenotype_id", "variant_id", *names.split()]
    own = expected.loc[list(zip(table["phenotype_id"], table["variant_id"], strict=True))]
    assert len(own) == expected["distance"].abs().le(100_000).sum()
    assert_allclose(
        table[["slope", "slope_se", "af"]], own[["effect", "se", "frequency"]], 1e-3, 1e-5
    )
    assert_allclose(
        table["ma_count"].astype(float), 160 * np.minimum(table["af"], 1 - table["af"]), 1e-5
    )


def test_gwas_ssf_has_a_sorted_table_and_metadata_for_each_response(cli, expected):
    assert cli(f"scan {INPUTS} -o ssf --format gwas-ssf --y-columns gene2,gene5").status == 0
    assert sorted(path.name for path in Path("ssf").glob("*.tsv")) == ["gene2.tsv", "gene5.tsv"]
    table = pd.read_csv("ssf/gene5.tsv", sep="\t", na_values="#NA")
    first = "chromosome base_pair_location effect_allele other_allele beta standard_error"
    assert list(table)[:8] == [*first.split(), "effect_allele_frequency", "p_value"]
    assert table.set_index(["chromosome", "base_pair_location"]).index.is_monotonic_increasing
    assert_allclose(table["beta"], expected.loc["gene5"]["effect"][table["marker"]], 1e-3, 1e-5)
    metadata = yaml.safe_load(Path("ssf/gene5.tsv-meta.yaml").read_text())
    assert metadata["samples"][0]["sample_size"] == 80


def test_a_checkpoint_is_resumed_and_other_options_are_refused(cli, expected):
    command = f"scan {INPUTS} -o scan.parquet --overwrite --checkpoint kept"
    assert cli(command).status == 0
    times = {path: path.stat().st_mtime_ns for path in Path("kept/tiles").iterdir()}
    assert cli(command).status == 0
    assert times and times == {path: path.stat().st_mtime_ns for path in times}
    pd.testing.assert_frame_equal(written("scan.parquet"), expected, check_dtype=False)
    assert "kinship" in cli(f"{command} --kinship none").error


def test_a_scan_that_cannot_fit_the_disk_is_refused_with_its_size(cli, expected, monkeypatch):
    usage = type("Usage", (), {"free": 1000})
    monkeypatch.setattr("shutil.disk_usage", lambda folder: usage)
    assert "3,600 rows" in cli(f"scan {INPUTS} -o scan.parquet").error
    assert not list(Path().glob("*scan*"))


def test_goughs_cross_alone_and_on_two_workers_has_qtl2s_peaks(cli, shared, conda_r):
    cross = shared / "data/crosses/gough.zip"
    flags = "scan --covariates-columns sex --join inner --y-columns wk5,wk10 --covariates"
    for output, workers in (("alone", ()), ("two", ("--workers", 2))):
        done = cli(flags, cross, cross, cross, "-o", output, *workers)
        assert done.status == 0, done.err
    table = written("alone")
    pd.testing.assert_frame_equal(written("two"), table, rtol=1e-3, atol=1e-4)
    conda_r(
        ".",
        f"""
        library(qtl2)
        cross <- read_cross2("{cross}")[, as.character(1:19)]
        probs <- calc_genoprob(reduce <- pull_markers(cross, marker_names(cross)[1:5 == 1]))
        probs <- genoprob_to_alleleprob(probs)
        male <- cbind(male = 1 * !cross$is_female)
        lod <- scan1(probs, cross$pheno[, "wk10", drop = FALSE], calc_kinship(probs, "loco"), male)
        write.csv(find_peaks(lod, reduce$pmap, threshold = 5), "peaks.csv")
        """,
    )
    theirs, own = pd.read_csv("peaks.csv").set_index("chr"), table.loc["wk10"]
    ours = own.loc[own.groupby("chromosome")["neg_log10_p"].idxmax()].query("neg_log10_p > 5.8")
    ours = ours.set_index(ours["chromosome"].astype(int)).sort_index()
    assert list(ours.index) == list(theirs.index) and ours["neg_log10_p"].idxmax() == 10
    assert_allclose(ours.eval("n / 2 * log10(1 + (effect / se) ** 2 / n)"), theirs["lod"], rtol=0.1)
