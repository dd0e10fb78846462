"""The simulated studies have what they claim, and their files hold the same data."""

import json

import bed_reader
import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kurtosis

from dppflow import DataError, read, simulate_study
from dppflow.cli import main


def noise_of(study):
    return study.Y.values - study.X.values @ study.effects


def test_markers_are_linked_nearby_and_mostly_rare():
    X = simulate_study(n=1000, p=2000, m=1).X
    frequency = X.values.mean(axis=0) / 2
    minor = np.minimum(frequency, 1 - frequency)
    assert np.median(minor) < 0.2 < minor.max() and minor.min() > 0.005
    heterozygous = 2 * frequency * (1 - frequency)
    assert_allclose((X.values == 1).mean(axis=0), heterozygous, atol=0.06)  # Hardy and Weinberg
    r2 = np.corrcoef(X.values.T) ** 2
    near, far = (np.diagonal(r2, lag) for lag in (1, 300))
    assert near.mean() > 20 * far.mean() and (near > 0.999).any() and far.max() < 0.05
    assert list(pd.unique(X.sites.chromosome)) == list("12345")
    assert (np.diff(X.sites.position) <= 0).sum() == 4
    assert (X.sites.effect_allele != X.sites.other_allele).all()


def test_siblings_share_half_their_genome_and_resemble_each_other():
    study = simulate_study(n=400, p=2000, m=200, family_size=2, hidden=0)
    assert (study.groups.iloc[::2].to_numpy() == study.groups.iloc[1::2].to_numpy()).all()
    for values, expected in ((study.X.values, 0.5), (noise_of(study), 0.125)):
        centred = values - values.mean(axis=0)
        assert np.mean(centred[::2] * centred[1::2]) / centred.var() == pytest.approx(
            expected, abs=0.04
        )
        assert np.mean(centred[:-2] * centred[2:]) / centred.var() == pytest.approx(0, abs=0.04)


@pytest.mark.parametrize("kind", ["eqtl", "imaging"])
def test_least_squares_recovers_the_truth(kind):
    study = simulate_study(kind, n=4000, p=300, m=100)
    causal = np.unique(study.effects.nonzero()[0])
    X = study.X.values[:, causal] - study.X.values[:, causal].mean(axis=0)
    signal, fitted = X @ study.effects[causal], X @ np.linalg.lstsq(X, study.Y.values)[0]
    assert np.sum((fitted - signal) ** 2) < 0.25 * np.sum(signal**2)
    listed = study.truth.groupby(["predictor", "response"])["effect"].sum()
    dense = pd.DataFrame(study.effects.toarray(), study.X.columns, study.Y.columns).stack()
    assert dense[dense != 0].to_dict() == pytest.approx(listed.to_dict())
    for _, part in study.truth.groupby("component"):
        block = part.pivot(index="predictor", columns="response", values="effect")
        assert len(block) == 2 and np.linalg.matrix_rank(block) == 1


def test_genes_have_cis_effects_heavy_tails_and_hidden_factors():
    study = simulate_study(n=500, p=3000, m=400, components=0, cis=0.5)
    markers, genes = study.effects.nonzero()
    markers, genes = study.X.sites.take(markers), study.Y.sites.take(genes)
    assert len(genes) == 200 and (markers.chromosome == genes.chromosome).all()
    assert 10_000 < np.median(abs(markers.position - genes.position)) < 100_000
    noise = noise_of(study)
    assert kurtosis(noise).mean() > 1 and noise.std(axis=0).max() > 5 * noise.std(axis=0).min()
    shares = np.linalg.eigvalsh(np.corrcoef(noise.T))[::-1] / 400
    assert 0.3 < shares[:12].sum() < 0.5 and shares[12] < 0.01


def test_images_are_smooth_and_their_effects_compact():
    study = simulate_study("imaging", p=100, m=1000, hidden=0)
    places, noise = study.Y.space.indices, noise_of(study)
    assert noise.std() == pytest.approx(1, abs=0.05)
    adjacent = abs(np.diff(places, axis=0)).sum(axis=1) == 1
    correlation = np.diagonal(np.corrcoef(noise.T), 1)[adjacent].mean()
    assert correlation == pytest.approx(0.9 * np.exp(-1 / (4 * 1.5**2)), abs=0.02)
    last = study.Y.columns.get_indexer(study.truth.query("component == 3")["response"])
    assert np.ptp(places[last], axis=0).max() <= 6


@pytest.mark.parametrize("kind", ["eqtl", "imaging"])
def test_the_files_hold_the_librarys_study(kind, tmp_path, capsys):
    line = f"simulate --study {kind} -n 30 -p 90 -m 40 --rank 1 --family-size 3 --seed 4 --json"
    assert main([*line.split(), "-o", str(tmp_path)]) == 0
    paths = json.loads(capsys.readouterr().out)["output"]
    study = simulate_study(kind, n=30, p=90, m=40, components=1, family_size=3, random_state=4)
    X = read(paths["genotypes.bed"])
    if kind == "eqtl":
        Y = read(paths["expression.bed.gz"], samples_in="columns")
        assert_array_equal(Y.sites.position, study.Y.sites.position)
        assert list(Y.columns) == list(study.Y.columns)
        responses = np.asarray(Y.values)
    else:
        images, mask = (nibabel.load(paths[name]) for name in ("images.nii.gz", "mask.nii.gz"))
        assert_allclose(images.affine, study.Y.space.affine, rtol=1e-6)
        responses = images.get_fdata()[mask.get_fdata() > 0].T
    assert_allclose(responses, study.Y.values, rtol=1e-4)
    assert_array_equal(np.asarray(X.values), study.X.values)
    assert_array_equal(X.sites.effect_allele, study.X.sites.effect_allele)
    with bed_reader.open_bed(paths["genotypes.bed"]) as bed:
        assert_array_equal(bed.read(), study.X.values)
        assert_array_equal(bed.bp_position, study.X.sites.position)
        assert list(bed.iid) == list(study.X.samples) and list(bed.sid) == list(study.X.columns)
    assert_allclose(pd.read_csv(paths["truth.csv"])["effect"], study.truth["effect"])
    assert list(pd.read_csv(paths["families.csv"])["family"]) == list(study.groups)
    assert main([*line.split(), "-o", str(tmp_path)]) == 1
    assert sorted(map(str, tmp_path.iterdir())) == sorted(paths.values())


def test_the_smallest_study_without_effects():
    for kind in ("eqtl", "imaging"):
        study = simulate_study(kind, n=2, p=1, m=1, components=0, cis=0, family_size=2)
        assert study.truth.empty and np.isfinite(study.Y.values).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "gwas"}, "'eqtl' or 'imaging'"),
        ({"n": 1}, "at least 2"),
        ({"hidden": 40}, "from 0 to 1"),
        ({"p": 3}, "need 6 common markers"),
        ({"family_size": 301}, "more than n"),
    ],
)
def test_a_design_that_cannot_be_is_refused(options, cause):
    with pytest.raises(DataError, match=cause):
        simulate_study(**options)


@pytest.mark.parametrize("flags", ["--study eqtl --rho 0", "--family-size 2"])
def test_a_flag_of_the_other_design_is_refused(flags, tmp_path, capsys):
    assert main(["simulate", "-o", str(tmp_path), *flags.split()]) == 1
    assert flags.split()[-2] in capsys.readouterr().err and not list(tmp_path.iterdir())
