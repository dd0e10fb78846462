"""The scan that geneticists use, as the peer of DPPMap. It shares no code with dppflow.

Leading components of Y become covariates, and every pair is tested. A response's best marker gets
a p-value from a beta distribution fitted to permutations, as in FastQTL, and Benjamini and
Hochberg's rule picks the responses. Further markers are added one by one at the same threshold.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, stats

RAREST = 0.05  # minor allele frequency
PERMUTATIONS = 1000  # for each window; ten times as many for the whole genome
MOST_LEADS = 5
_BLOCK = 500  # responses


@dataclass(frozen=True)
class Scan:
    pairs: pd.DataFrame  # predictor and response by position, effect, and z
    intercept: np.ndarray

    def predict(self, X: np.ndarray) -> np.ndarray:
        predicted = np.tile(self.intercept, (len(X), 1))
        for marker, response, effect, _ in self.pairs.itertuples(index=False):
            predicted[:, response] += effect * X[:, marker]
        return predicted


def pair_scan(
    X: np.ndarray,
    Y: np.ndarray,
    *,
    factors: int,
    covariates: np.ndarray | None = None,
    related: bool = False,
    windows: list[np.ndarray] | None = None,
    fdr: float = 0.05,
) -> Scan:
    """``windows`` lists the markers to try for each response. ``related`` whitens by kinship."""
    Y = np.where(np.isnan(Y), np.nanmean(Y, axis=0), Y)
    frequency = (X.mean(axis=0) - X.min()) / np.ptp(X)
    common = np.flatnonzero(abs(frequency - 0.5) <= 0.5 - RAREST)
    fixed = np.column_stack([np.ones(len(X)), *([] if covariates is None else [covariates])])
    markers, responses = X[:, common].astype(float), Y
    if related:
        whiten = _whitener(markers, Y)
        markers, responses, fixed = (whiten @ each for each in (markers, responses, fixed))
    basis = linalg.orth(fixed)
    scaled = _unit(responses, basis)
    basis = np.hstack([basis, np.linalg.eigh(scaled @ scaled.T)[1][:, ::-1][:, :factors]])
    markers, responses = _less(markers, basis), _less(responses, basis)
    unit, freedom = _unit(markers, basis), len(X) - basis.shape[1] - 1

    families = [(np.arange(len(common)), np.arange(Y.shape[1]))]
    if windows is not None:
        families = [
            (np.flatnonzero(np.isin(common, w)), np.array([j])) for j, w in enumerate(windows)
        ]
        families = [family for family in families if len(family[0])]
    rng = np.random.default_rng(0)
    count = PERMUTATIONS * (10 if windows is None else 1)
    tests = []
    for tried, own in families:
        shuffled = rng.permuted(responses[:, rng.choice(own, count)], axis=0)
        null = _best(unit[:, tried], _unit(shuffled, basis), freedom)[1]
        shape = stats.beta.fit(null, floc=0, fscale=1)[:2]
        p = _best(unit[:, tried], _unit(responses[:, own], basis), freedom)[1]
        tests.append((shape, stats.beta.cdf(p, *shape)))
    adjusted = np.concatenate([p for _, p in tests])
    level = fdr * np.mean(stats.false_discovery_control(adjusted) <= fdr)

    rows = []
    for (tried, own), (shape, p) in zip(families, tests, strict=True):
        chosen, threshold = own[p < level], stats.beta.ppf(level, *shape)
        for j, leads in _forward(unit[:, tried], responses, chosen, basis, threshold):
            design = markers[:, tried[leads]]
            inverse = np.linalg.pinv(design.T @ design)
            effect = inverse @ design.T @ responses[:, j]
            variance = np.sum((responses[:, j] - design @ effect) ** 2) / (freedom + 1 - len(leads))
            z = effect / np.sqrt(variance * inverse.diagonal())
            rows += list(zip(common[tried[leads]], [j] * len(leads), effect, z, strict=True))
    pairs = pd.DataFrame(rows, columns=["predictor", "response", "effect", "z"])
    pairs = pairs.astype({"predictor": int, "response": int})
    at_mean = Scan(pairs, np.zeros(Y.shape[1])).predict(X.mean(axis=0, keepdims=True))[0]
    return Scan(pairs, Y.mean(axis=0) - at_mean)


def _less(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return values - basis @ (basis.T @ values)


def _unit(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    rest = _less(values, basis)
    return (rest / np.maximum(np.linalg.norm(rest, axis=0), 1e-12)).astype(np.float32)


def _whitener(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """The inverse root of h² K + (1 − h²) I, at the likeliest h² for all responses together."""
    scaled = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-12)
    values, vectors = np.linalg.eigh(scaled @ scaled.T / X.shape[1])
    squares = (vectors.T @ (Y - Y.mean(axis=0))) ** 2

    def deviance(variances: np.ndarray) -> float:
        return np.log(variances).mean() + np.log((1 / variances) @ squares).mean()

    best = min((h2 * values + 1 - h2 for h2 in np.linspace(0, 0.9, 19)), key=deviance)
    return vectors / np.sqrt(best) @ vectors.T


def _best(X: np.ndarray, Y: np.ndarray, freedom: int) -> tuple[np.ndarray, np.ndarray]:
    """Each response's best marker, and that pair's p-value. Columns have norm one."""
    leads, largest = [], []
    for start in range(0, Y.shape[1], _BLOCK):
        r = abs(Y[:, start : start + _BLOCK].T @ X)
        leads.append(r.argmax(axis=1))
        largest.append(r.max(axis=1))
    r2 = np.concatenate(largest).astype(float) ** 2
    return np.concatenate(leads), stats.beta.sf(r2, 0.5, freedom / 2)


def _forward(
    X: np.ndarray, Y: np.ndarray, chosen: np.ndarray, basis: np.ndarray, threshold: float
) -> Iterator[tuple[int, list[int]]]:
    """Each chosen response's markers, added while the best for its residuals passes."""
    leads: dict[int, list[int]] = {j: [] for j in chosen}
    active = list(chosen)
    for step in range(MOST_LEADS):
        if not active:
            break
        residuals = np.column_stack(
            [_less(Y[:, j], np.linalg.qr(X[:, leads[j]])[0]) for j in active]
        )
        best, p = _best(X, _unit(residuals, basis), len(X) - basis.shape[1] - 1 - step)
        passed = [
            (j, lead) for j, lead, each in zip(active, best, p, strict=True) if each <= threshold
        ]
        for j, lead in passed:
            leads[j].append(lead)
        active = [j for j, _ in passed]
    yield from ((j, found) for j, found in leads.items() if found)
