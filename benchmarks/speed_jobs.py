"""The jobs of the speed benchmark: their data, who runs them, and how far ahead we must be."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from speed_methods import PATHS, objectives, our_path

import dppflow

PAPER, AUTO = "dppflow, paper", "dppflow, auto"
_PEERS = ("MultiTaskLassoCV", "cv.glmnet", "tsvd", "rssvd")


@dataclass(frozen=True)
class Job:
    title: str
    measure: str
    matrices: dict[str, np.ndarray]
    targets: dict[str, float]  # our methods, and the least speed over the fastest peer's
    peers: tuple[str, ...]
    settings: dict[str, Any] = field(default_factory=dict)


def path(quick: bool) -> Job:
    """50 of the correlated predictors, scattered at random, act on 5 responses."""
    n, p = (100, 2000) if quick else (500, 20_000)
    rng = np.random.default_rng(0)
    X = np.asfortranarray(dppflow.simulate(n, p, rho=0.9).X)
    Y = X[:, rng.choice(p, 50, replace=False)] @ rng.normal(0, 0.5, (50, 5))
    Y += rng.standard_normal(Y.shape)
    lams = np.linalg.norm(X.T @ Y, axis=1).max() * np.geomspace(1, 0.05, 10)
    exact = our_path(X, Y, lams, 1e-11)()
    active = exact[-1].any(axis=1).sum()
    return Job(
        f"Group-lasso path: {n} × {p:,} → 5, 10 penalties, {active} active rows",
        "objective over the optimum",
        {"X": X, "Y": Y},
        {"dppflow": 2},
        tuple(name for name in PATHS if name != "dppflow"),
        {"lams": lams.tolist(), "optima": objectives(X, Y, lams, exact).tolist()},
    )


def _simulated(title: str, targets: dict[str, float], *shape: int, **design: Any) -> Job:
    data = dppflow.simulate(*shape, **design)
    new_X, new_Y = data.sample(1000)
    with warnings.catch_warnings(action="ignore", category=dppflow.DPPWarning):
        rank = max(dppflow.DPP().fit(data.X, data.Y).rank_, 1)  # for the peers that need one
    return Job(
        "{}: {:,} × {:,} → {:,}".format(title, *shape),
        "prediction error (noise is 1)",
        {"X": data.X, "Y": data.Y, "new_X": new_X, "new_Y": new_Y},
        targets,
        _PEERS,
        {"rank": int(rank)},
    )


def tuned(quick: bool) -> Job:
    shape = (60, 100, 100) if quick else (200, 1000, 1000)
    targets = {PAPER: 150.0, AUTO: 60.0}
    return _simulated("Tuned fit", targets, *shape, s=20, k=50, rank=5, b=0.3, rho=0.5)


def small() -> list[Job]:
    targets = {PAPER: 1.0, AUTO: 1.0}
    return [
        _simulated("The paper's Table 1", targets, 30, 100, 50, s=15, k=10, rank=2, b=0.5, rho=0.1),
        _simulated("The paper's Table 2", targets, 100, 25, 50, s=15, k=25, rank=5, b=0.4, rho=0.1),
    ]


def eqtl(folder: Path, quick: bool) -> Job:
    """Every fifth sample is held out. Missing values get means, and responses unit variance."""
    tables = (pd.read_csv(folder / f"{name}.csv.gz", index_col=0) for name in "XY")
    X, Y = (table.fillna(table.mean()).to_numpy(float) for table in tables)
    if quick:
        X, Y = X[:, ::10], Y[:, ::200]
    Y = Y / Y.std(axis=0)
    new = np.arange(len(X)) % 5 == 0
    null = np.mean((Y[new] - Y[~new].mean(axis=0)) ** 2)
    return Job(
        f"Yeast eQTL: {(~new).sum()} × {X.shape[1]:,} → {Y.shape[1]:,}",
        f"held-out error (the mean's is {null:.3f})",
        {"X": X[~new], "Y": Y[~new], "new_X": X[new], "new_Y": Y[new]},
        {AUTO: 5},
        ("cv.glmnet",),
    )
