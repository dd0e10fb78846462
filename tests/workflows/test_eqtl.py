import sys

import numpy as np
import pandas as pd
import pytest

import dppflow
from workflows import eqtl


@pytest.mark.parametrize("flag", ["", "--one-se"])
def test_files_to_tables_of_markers_and_genes(flag, tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    samples = [f"s{i}" for i in range(80)]
    genotypes = pd.DataFrame(rng.integers(3, size=(80, 30)), samples).add_prefix("rs")
    batch = pd.DataFrame({"batch": np.where(genotypes["rs9"] > 0, "a", "b")}, samples)
    expression = pd.DataFrame(rng.standard_normal((80, 40)), samples).add_prefix("g")
    expression.iloc[:, :8] += 1.5 * genotypes[["rs4"]].to_numpy()
    expression += 3.0 * (batch == "a").to_numpy()
    genotypes.to_csv(tmp_path / "geno.csv")
    expression.rename(columns={"g0": "=g0"}).iloc[:1:-1].T.to_csv(tmp_path / "expr.tsv", sep="\t")
    batch.to_csv(tmp_path / "batch.csv")
    monkeypatch.chdir(tmp_path)
    command = f"eqtl geno.csv expr.tsv -o out --covariates batch.csv --subsamples 4 {flag}"
    monkeypatch.setattr(sys, "argv", command.split())

    with pytest.warns(UserWarning):
        eqtl.main()
    assert "p = 0.001" in capsys.readouterr().out
    markers, genes = (pd.read_csv(f"out/{name}.csv") for name in ("markers", "genes"))
    assert markers["predictor"][0] == "rs4"
    assert set(genes["response"][:8]) == {"'=g0", *(f"g{j}" for j in range(1, 8))}
    assert len(pd.read_csv("out/components.csv")) == 1
    stable = pd.read_csv("out/stability.csv").query("stable and kind == 'predictor'")
    assert "rs4" in set(stable["name"])
    assert "rs9" not in set(stable["name"])
    model = dppflow.load("out/model.zarr")
    if flag:
        assert model.one_se
    else:
        pairs = pd.read_csv("out/pairs.csv").query("predictor == 'rs4'")
        assert set(pairs["response"]) >= set(genes["response"][:8])
        assert pairs["effect"][:8].mean() == pytest.approx(1.5, abs=0.2)
        assert pd.read_csv("out/loci.csv")["predictor"][0] == "rs4"
        assert list(pd.read_csv("out/sets.csv").query("locus == 1")["predictor"]) == ["rs4"]

    with pytest.raises(SystemExit):
        eqtl.main()
    assert "out exists" in capsys.readouterr().err


def test_over_ten_thousand_samples_are_mapped(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    samples = [f"s{i}" for i in range(10_001)]
    genotypes = pd.DataFrame(rng.integers(3, size=(len(samples), 6)), samples).add_prefix("rs")
    expression = pd.DataFrame(rng.normal(size=(len(samples), 4)), samples).add_prefix("g")
    genotypes.to_csv(tmp_path / "geno.csv")
    expression.add(genotypes["rs4"], axis=0).to_csv(tmp_path / "expr.csv")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["eqtl", "geno.csv", "expr.csv", "-o=out", "--subsamples=0"])

    eqtl.main()

    assert pd.read_csv("out/components.csv")["top_predictor"][0] == "rs4"
