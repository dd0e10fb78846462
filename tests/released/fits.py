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
    with tempfile.TemporaryDirectory() as scratch:
        models["auto_covariates"].save(Path(scratch, "model.zarr"))
        shutil.make_archive(folder / "model", "zip", Path(scratch, "model.zarr"))
    (folder / "estimators.pickle").write_bytes(pickle.dumps(models, protocol=5))
    np.savez_compressed(folder / "results.npz", **results)
    DPP(2).fit(*inputs(folder, "dpp")[:2], checkpoint=folder / "checkpoint")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
