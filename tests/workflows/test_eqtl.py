import sys

import numpy as np
import pandas as pd
import pytest

from workflows import eqtl


def test_files_to_tables_of_markers_and_genes(tmp_path, monkeypatch, capsys):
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
    command = "eqtl geno.csv expr.tsv -o out --covariates batch.csv --subsamples 4"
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

    with pytest.raises(SystemExit):
        eqtl.main()
    assert "out exists" in capsys.readouterr().err
