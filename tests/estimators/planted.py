"""A small study with a known answer, and ways to hold a map against it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

BLOCK = 6  # linked markers
SHARED = {"rs14": 0.6, "rs122": -0.45}  # each acts on the first AFFECTED genes
AFFECTED = 20
PRIVATE = {("rs62", "g50"): 1.2, ("rs200", "g60"): -1.2, ("rs170", "g70"): 1.1}


@dataclass(frozen=True)
class Planted:
    X: pd.DataFrame
    Y: pd.DataFrame
    effects: pd.DataFrame  # markers × genes

    @property
    def truth(self):
        stacked = self.effects.stack()
        return stacked[stacked != 0]


def genotypes(rng, n, p=240):
    """Each marker of a block copies the one before it in four haplotypes of five."""
    alleles = rng.random((2, n, p)) < rng.uniform(0.25, 0.5, p)
    for j in np.flatnonzero(np.arange(p) % BLOCK):
        alleles[..., j] = np.where(rng.random((2, n)) < 0.8, alleles[..., j - 1], alleles[..., j])
    return pd.DataFrame(alleles.sum(axis=0), [f"s{i}" for i in range(n)]).add_prefix("rs")


def noise(rng, X, m=100):
    """Of variance one, and two hidden factors with half as much again."""
    hidden = rng.normal(size=(len(X), 2)) @ rng.normal(0, 0.5, (2, m))
    return pd.DataFrame(hidden + rng.normal(size=hidden.shape), X.index).add_prefix("g")


def plant(seed=0, n=200):
    rng = np.random.default_rng(seed)
    X = genotypes(rng, n)
    Y = noise(rng, X)
    effects = pd.DataFrame(0.0, X.columns, Y.columns)
    pattern = rng.choice([-1, 1], AFFECTED) * rng.uniform(0.9, 1.3, AFFECTED)
    for marker, weight in SHARED.items():
        effects.loc[marker, Y.columns[:AFFECTED]] = weight * pattern
    for pair, effect in PRIVATE.items():
        effects.loc[pair] = effect
    return Planted(X, Y + X @ effects, effects)


def pairs_of(model):
    return model.table("pairs").set_index(["predictor", "response"]).sort_index()


def scores(model, truth):
    """The power, the false share, and the true effects' mean squared miss in standard errors."""
    pairs = pairs_of(model)
    true = pairs.index.intersection(truth.index)
    misses = (pairs["effect"][true] - truth[true]) / pairs["se"][true]
    return len(true) / len(truth), 1 - len(true) / max(len(pairs), 1), np.mean(misses**2)


def assert_finds(model, truth):
    """Most true pairs, few others, and effects that miss the truth by about their errors."""
    power, false, miss = scores(model, truth)
    assert power >= 0.9 and false <= 0.15 and miss < 1.5**2


def assert_same_map(model, expected, rtol=1e-3):
    """The scan is in single precision, so rounding reaches further than it does in a fit."""
    for name in ("loci", "sets", "pairs"):
        keys = ["locus", "predictor", *["response"] * (name == "pairs")]
        tables = (
            each.table(name).sort_values(keys, ignore_index=True) for each in (model, expected)
        )
        pd.testing.assert_frame_equal(*tables, rtol=rtol, atol=rtol / 10)
    assert_allclose(model.coef_, expected.coef_, atol=rtol)
    assert_allclose(model.intercept_, expected.intercept_, atol=rtol)
