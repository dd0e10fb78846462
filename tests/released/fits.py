"""The fits whose results, pickles and stores are kept from each release.

Run this file with a release's own code to store its samples: ``python fits.py FOLDER``.
"""

import pickle
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import dppflow
from dppflow import DPP, DPPCV, baselines

ESTIMATORS = {
    "dpp": lambda: DPP(2),
    "dpp_mcp": lambda: DPP(2, penalty="mcp", n_rounds=3),
    "dpp_copies": lambda: DPP(2, independent_copies=True, lam=8.0),
    "dpp_grid": lambda: DPP(2),
    "dpp_vector": lambda: DPP(1),
    "dpp_empty": lambda: DPP(2, lam=1e9),
    "paper": lambda: DPPCV(search="paper"),
    "paper_covariates": lambda: DPPCV(search="paper", rank=[1, 2, 3]),
    "auto": lambda: DPPCV(),
    "auto_covariates": lambda: DPPCV(),
    "tsvd": lambda: baselines.TSVD(2),
    "eea": lambda: baselines.EEA(2),
    "ieea": lambda: baselines.IEEA(2),
}
MAPS = ("map", "map_empty")  # since 0.2


def inputs(folder, name):
    """X, Y and the keywords of the fit called ``name``."""
    stored = np.load(Path(folder, "inputs.npz"))
    samples = pd.Index([f"s{i}" for i in range(len(stored["X"]))], dtype=object, name="sample")
    X, Y = (
        pd.DataFrame(stored[key], samples, [f"{key.lower()}{j}" for j in range(width)])
        for key, width in (("X", 16), ("Y", 24))
    )
    if name.endswith("grid"):
        coords = {"sample": samples, "y": [0.5, 1.5, 2.5, 3.5], "x": list("uvwxyz")}
        Y = xr.DataArray(Y.to_numpy().reshape(-1, 4, 6), coords, ("sample", "y", "x"))
    if name.endswith("vector"):
        Y = Y[Y.std().idxmax()]
    if not name.endswith("covariates"):
        return X, Y, {}
    covariates = pd.DataFrame({"age": stored["age"], "batch": stored["batch"]}, samples)
    return X, Y, {"covariates": covariates}


def fit(folder, name):
    X, Y, keywords = inputs(folder, name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dppflow.DPPWarning)
        return ESTIMATORS[name]().fit(X, Y, **keywords)


def map_inputs(folder, name):
    """Markers with positions, their genes and the keywords of the map called ``name``."""
    stored = np.load(Path(folder, "study.npz"))
    samples = pd.Index([f"s{i}" for i in range(len(stored["X"]))], dtype=object)
    names = [f"{1 + j // 60}:{1000 * (1 + j % 60)}:A:G" for j in range(stored["X"].shape[1])]
    X = pd.DataFrame(stored["X"], samples, names)
    Y = pd.DataFrame(stored["Y"], samples).add_prefix("g")
    covariates = pd.DataFrame({"age": stored["age"]}, samples)
    return X, Y.iloc[:, 20:] if name.endswith("empty") else Y, {"covariates": covariates}


def store_maps(folder):
    rng = np.random.default_rng(0)
    X, age = rng.binomial(2, 0.4, (100, 240)).astype(np.int8), rng.normal(50, 10, 100)
    Y = rng.normal(size=(100, 40)) + 0.05 * age[:, None]
    Y[:, :12] += np.outer(X[:, 7] - X[:, 130], rng.choice([-1, 1], 12))
    Y[:, 15] += 1.5 * X[:, 200]
    np.savez_compressed(folder / "study.npz", X=X, Y=Y.astype(np.float32), age=age)
    models, results = {}, {}
    for name in MAPS:
        X, Y, keywords = map_inputs(folder, name)
        model = models[name] = dppflow.DPPMap().fit(X, Y, **keywords)
        results[f"{name}.predicted"] = np.asarray(model.predict(X, **keywords))
    for table in ("loci", "sets", "pairs"):
        models["map"].table(table).to_csv(folder / f"{table}.csv", index=False)
    archive(models["map"], folder / "map")
    (folder / "maps.pickle").write_bytes(pickle.dumps(models, protocol=5))
    np.savez_compressed(folder / "map_results.npz", **results)


def archive(model, path):
    with tempfile.TemporaryDirectory() as scratch:
        model.save(Path(scratch, "model.zarr"))
        shutil.make_archive(path, "zip", Path(scratch, "model.zarr"))


def store(folder):
    data, rng = dppflow.simulate(80, 16, 24, s=4, k=7, rank=2, b=1.2), np.random.default_rng(0)
    age, batch = rng.normal(50, 10, 80), rng.choice(["a", "b", "c"], 80)
    np.savez_compressed(folder / "inputs.npz", X=data.X + 3, Y=data.Y + 10, age=age, batch=batch)
    models, results = {}, {}
    for name in ESTIMATORS:
        X, Y, keywords = inputs(folder, name)
        model = models[name] = fit(folder, name)
        if keywords:
            dppflow.stability_selection(model, X, Y, n_subsamples=10, **keywords)
        results[f"{name}.coef"] = model.coef_
        results[f"{name}.predicted"] = np.asarray(model.predict(X, **keywords))
    archive(models["auto_covariates"], folder / "model")
    (folder / "estimators.pickle").write_bytes(pickle.dumps(models, protocol=5))
    np.savez_compressed(folder / "results.npz", **results)
    DPP(2).fit(*inputs(folder, "dpp")[:2], checkpoint=folder / "checkpoint")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
    store_maps(Path(sys.argv[1]))
