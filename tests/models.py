"""Small data sets and fitted models that the tests of results share. Do not change them."""

import warnings
from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import dppflow
from dppflow import DPP, DPPCV, DPPWarning, simulate

HOSTILE = ["<b>x</b>", "=1+1", "$x$", '$\\frac$ & "q"', "007"]


def quietly(model, *args, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DPPWarning)
        return model.fit(*args, **keywords)


@cache
def frames():
    """X, Y and covariates. The first five predictors and responses matter, and have odd names."""
    data = simulate(60, 12, 20, s=5, k=5, rank=2, b=1.5, random_state=3)
    samples = pd.Index([f"s{i}" for i in range(60)], name="sample")
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame(
        {"age": rng.normal(50, 10, 60), "batch": rng.choice(["a", "b", "<i>c"], 60)}, samples
    )
    X = pd.DataFrame(data.X * np.arange(1, 13) + 3, samples, [*HOSTILE, *"abcdefg"])
    Y = pd.DataFrame(data.Y + 10, samples, [*HOSTILE[::-1], *(f"y{j}" for j in range(15))])
    return X, Y, covariates


@cache
def plain():
    return quietly(DPP(2), *frames()[:2])


@cache
def with_covariates():
    X, Y, covariates = frames()
    return quietly(DPPCV(search="paper", rank=[1, 2, 3]), X, Y, covariates=covariates)


@cache
def empty():
    return quietly(DPP(2, lam=1e9), *frames()[:2])


def as_grid(Y):
    coords = {"sample": Y.index, "y": [0.5, 1.5, 2.5, 3.5], "x": list("vwxyz")}
    return xr.DataArray(Y.to_numpy().reshape(-1, 4, 5), coords, ("sample", "y", "x"))


@cache
def gridded():
    X, Y, _ = frames()
    return quietly(DPP(2), X, as_grid(Y))


@cache
def vector():
    X, Y, _ = frames()
    return quietly(DPP(1), X, Y[Y.std().idxmax()])


def by_hand(model, X):
    """Predictions from the public coefficients."""
    return np.asarray(X) @ model.coef_.T + model.intercept_


@cache
def stable():
    """``with_covariates``, after stability selection."""
    X, Y, covariates = frames()
    model = deepcopy(with_covariates())
    dppflow.stability_selection(model, X, Y, covariates=covariates, n_subsamples=10, threshold=0.8)
    return model
