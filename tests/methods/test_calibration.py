"""The map's promises, on a seeded grid of studies from one response upward."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dppflow import DPPMap, load, scan
from dppflow.core.finemap.objective import objective
from dppflow.methods.mapping import shared
from tests.estimators.planted import BLOCK, genotypes

pytestmark = pytest.mark.filterwarnings("ignore::dppflow.DPPWarning", "error::RuntimeWarning")

SHAPES = [(150, 3000, 1), (80, 1200, 5), (400, 12, 30), (40, 600, 200), (200, 600, 200)]


def study(seed, n, p, m, planted=True):
    """Heavy tails and factors; a shared locus if there are responses for one, and specific loci."""
    rng = np.random.default_rng([seed, n, p, m])
    X, z = genotypes(rng, n, p).to_numpy(), np.zeros((p, m))
    noise = rng.standard_t(6, (n, m)) / 1.5**0.5 + rng.normal(size=(n, 2)) @ rng.normal(
        0, 0.4, (2, m)
    )
    if planted:
        z[rng.integers(p), : m // 5] = rng.normal(0, 5, m // 5)
        own = np.arange(m)[-10:]
        z[rng.integers(p, size=len(own)), own] += rng.choice([-8, 8], len(own))
    effects = z / np.sqrt(n) / X.std(axis=0)[:, None]
    return X, X @ effects + noise, effects


def judged(X, effects, model):
    """A row a pair: whether it is true, its set holds its cause, and its interval the effect."""
    pairs, sets = model.table("pairs"), model.table("sets").groupby("locus")["predictor"].agg(set)
    r = np.corrcoef(X.T)[pairs["predictor"]]
    tagged = r * effects.T[pairs["response"]] * X.std(axis=0) * (r**2 >= 0.5)
    cause = np.abs(tagged).argmax(axis=1)
    wanted = tagged[np.arange(len(pairs)), cause] / X.std(axis=0)[pairs["predictor"]]
    return pd.DataFrame(
        {
            "true": wanted * pairs["effect"] > 0,
            "set": [a in sets[b] for a, b in zip(cause, pairs["locus"], strict=True)],
            "interval": (pairs["effect"] - wanted).abs() <= 1.96 * pairs["se"],
        }
    )


def test_noise_seldom_gives_anything():
    """At 5%, six runs of forty have a chance of 0.014. At 15% they are what is expected."""
    studies = (study(seed, *shape, planted=False) for shape in SHAPES for seed in range(8))
    assert sum(not DPPMap().fit(X, Y).table("pairs").empty for X, Y, _ in studies) <= 4


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_rate_the_sets_and_the_intervals_hold(shape):
    studies = [study(seed, *shape) for seed in range(max(40 // shape[2], 5))]
    rows = pd.concat([judged(X, effects, DPPMap().fit(X, Y)) for X, Y, effects in studies])
    assert rows["true"].mean() >= 0.9
    assert rows["true"].sum() >= 0.35 * sum(np.count_nonzero(each[2]) for each in studies)
    assert (rows[rows["true"]].mean() >= 0.85).all()


def test_the_objective_never_falls(monkeypatch):
    climbs, climb, score = [], shared.climb, shared.score_pool

    def scored(*args, **keywords):
        climbs.append((pool := score(*args, **keywords), []))
        return pool

    def watched(fit, *args):
        pool, values = climbs[-1]
        for each in (fit, *climb(fit, *args)):
            values.append(objective(pool.scores, each.model))
            yield each

    monkeypatch.setattr(shared, "score_pool", scored)
    monkeypatch.setattr(shared, "climb", watched)
    for seed in range(3):
        X, Y, _ = study(seed, 200, 600, 200)
        patterns = np.random.default_rng(seed).normal(0, 0.5, (2, 30))[[0, 0, 1, 1]]
        Y[:, 100:130] += X[:, [6, 8, 60, 300]] @ patterns
        DPPMap().fit(X, Y)
    steps = np.concatenate([np.diff(values) for _, values in climbs])
    assert np.count_nonzero(steps > 1) >= 10 and steps.min() > -0.05


def test_what_the_scan_finds_is_listed_with_the_scans_own_evidence():
    """A hidden factor is made to follow the locus of three responses exactly."""
    X, Y, _ = study(0, 300, 600, 200, planted=False)
    Y[:, :3] += 0.9 * X[:, [20]]
    Y[:, 3:] += np.outer(X[:, 20], np.random.default_rng(0).normal(0, 0.1, 197))
    model, plain = DPPMap().fit(X, Y), scan(X, Y)
    pairs = model.table("pairs").merge(plain, on=["predictor", "response"], suffixes=("_map", ""))
    decisive = plain[plain["p"] < 0.001 / len(plain)]
    assert (
        set(pairs["response"][pairs["predictor"] == 20]) >= set(decisive["response"]) >= {0, 1, 2}
    )
    ours, theirs = (
        pairs[["marginal_effect", "marginal_se", "marginal_p"]],
        pairs[["effect", "se", "p"]],
    )
    np.testing.assert_allclose(ours, theirs, rtol=0.01)
    best = plain.loc[plain.groupby("response")["p"].idxmin()]
    np.testing.assert_allclose(model.table("by_response")["p"], best["p"], rtol=0.01)


def test_two_causes_that_cancel_are_both_placed():
    X, Y, _ = study(1, 400, 600, 200, planted=False)
    first, second = BLOCK * 5, BLOCK * 5 + 1
    Y[:, :40] += np.outer(X[:, first] - X[:, second], np.random.default_rng(0).normal(0, 0.7, 40))
    assert set(DPPMap().fit(X, Y).table("loci").query("n_responses > 5")["predictor"]) == {30, 31}


def test_many_qtl_of_a_cross_are_not_taken_for_kinship():
    rng = np.random.default_rng(0)
    flips = rng.random((2, 600, 12, 20)) < np.r_[0.5, np.full(19, 0.04)]
    X = (flips.cumsum(axis=3) % 2).sum(axis=0).reshape(600, -1)
    sites = {"chromosome": np.arange(240) // 20 + 1, "position": np.arange(240) % 20 * 10**6 + 1}
    markers = xr.DataArray(X, {k: ("marker", v) for k, v in sites.items()}, ("sample", "marker"))
    y = X[:, 10:160:20].sum(axis=1) * 0.45 + rng.normal(size=600)
    found = DPPMap().fit(markers, y).table("loci")["chromosome"]
    assert sorted(found.astype(int)) == list(range(1, 9))


def founders(rng, n, each=20):
    """Six founders on four chromosomes, as probabilities."""
    states = np.zeros((2, n, 4, each), int)
    for at in range(each):
        fresh = rng.random((2, n, 4)) < (0.15 if at else 1)
        states[..., at] = np.where(fresh, rng.integers(6, size=(2, n, 4)), states[..., at - 1])
    values = np.eye(6)[states.reshape(2, n, -1)].mean(axis=0)
    coords = {"founder": list("ABCDEF"), "marker": [f"m{at}" for at in range(4 * each)]}
    return xr.DataArray(values, coords, ("sample", "marker", "founder"))


@pytest.mark.parametrize("term", ["dominance", "interaction", "founders"])
def test_other_terms_are_found_predicted_and_stored(term, tmp_path):
    rng, options, given = np.random.default_rng(1), {"dominance": term == "dominance"}, {}
    X, Y, _ = study(1, 300, 300, 40, planted=False)
    lead, sex = 100, pd.Series(rng.choice(["f", "m"], 300), name="sex")
    if term == "founders":
        X, lead = founders(rng, 300), "m30"
        signal = X.sel(marker=lead).to_numpy() @ [1, 1, 0, 0, -1, -1]
    elif term == "dominance":
        signal = (X[:, lead] == 1) - np.polyval(
            np.polyfit(X[:, lead], X[:, lead] == 1, 1), X[:, lead]
        )
    else:
        signal, given = (
            (X[:, lead] - X[:, lead].mean()) * np.where(sex == "f", 1, -1),
            {"interaction": sex},
        )
        Y[sex == "m"] *= 1.5
    assert DPPMap(**options).fit(X, Y, **given).table("pairs").empty
    Y[:, :10] += 7 * (signal / signal.std())[:, None] * Y[:, :10].std(axis=0) / 300**0.5
    DPPMap(**options).fit(X, Y, **given).save(tmp_path / "model.zarr")
    model = load(tmp_path / "model.zarr")
    pairs = model.table("pairs")
    true = pairs[(pairs["term"] == term) & (pairs["predictor"] == lead) & (pairs["response"] < 10)]
    assert len(true) >= max(8, len(pairs) - 2) and true["shared"].all()
    predicted = model.predict(X, covariates=sex.to_frame() if given else None)
    assert np.corrcoef(np.asarray(predicted)[:, :10].mean(axis=1), signal)[0, 1] > 0.9
    if given:
        assert (true["effect_f"] > 0).all() and (true["effect_m"] < 0).all()
