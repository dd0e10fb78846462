"""Founder probabilities as doses of each founder's allele, a marker's founders side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.io.labels import as_text, listing, names_features, names_samples
from dppflow.io.missing import scaled
from dppflow.io.sites import Sites, from_megabases, from_names
from dppflow.io.table import Cube, Table

_ROUNDING = 0.05  # of a sum of eight probabilities that were kept to two places


def markers_of(X: Table) -> tuple[pd.Index | None, Sites | None]:
    """The labels and sites of the markers, which are the columns' own unless X has founders."""
    if not X.founders or X.columns is None:
        return X.columns, X.sites
    first = slice(None, None, len(X.founders))
    labels = X.columns[first].str.removesuffix(f":{X.founders[0]}")
    return labels, None if X.sites is None else X.sites.take(first)


def founder_axes(dims: Sequence[str | None]) -> tuple[int, int, int] | None:
    """The axes of the samples, the markers and the founders, if an array has just those."""
    named = [at for at, dim in enumerate(dims) if str(dim).lower() in ("founder", "founders")]
    if len(dims) != 3 or len(named) != 1:
        return None
    first, second = (at for at in range(3) if at not in named)
    if names_samples(dims[second]) or dims[second] == "id" or names_features(dims[first]):
        first, second = second, first
    return first, second, named[0]


def with_founders(cube: Cube, name: str) -> Cube:
    """An array with founders as a matrix, whose ``sites`` were the markers'. Others stay."""
    axes = founder_axes(cube.dims)
    if axes is None or not cube.values.size:
        return cube
    if cube.sample_axis == axes[1]:
        axes = axes[1], axes[0], axes[2]
    values, samples = cube.values.transpose(axes), cube.labels[axes[0]]
    markers, founders = (
        as_text(range(cube.values.shape[at]) if cube.labels[at] is None else cube.labels[at])
        for at in axes[1:]
    )
    if not isinstance(values, np.ndarray):
        values = values.rechunk({2: -1})
    totals = scaled(np.asarray(values[:200, :200]), cube.missing).sum(axis=2)
    totals = totals[~np.isnan(totals)]
    whole = next((each for each in (1, 2) if np.allclose(totals, each, _ROUNDING)), None)
    if whole is None:
        raise DataError(
            f"The founders of a marker in {name} add up to between {totals.min():g} and "
            f"{totals.max():g}. Give probabilities that add up to 1, with NaN where unknown."
        )
    if values.dtype.kind != "f":
        values = scaled(values, cube.missing)
    sites = from_names(markers) if cube.sites is None else cube.sites
    if sites is not None:  # an effect is of a founder's allele, and not of the marker's
        sites = replace(sites, effect_allele=None, other_allele=None, presumed=False)
        sites = sites.take(np.arange(len(markers)).repeat(len(founders)))
    columns = pd.Index([f"{marker}:{founder}" for marker in markers for founder in founders])
    return replace(
        cube,
        values=values.reshape(len(values), len(columns)) * (2 // whole),
        labels=(samples, columns),
        dims=("sample", "column"),
        missing=None,
        sample_axis=0,
        sites=sites,
        codes_known=True,
        founders=tuple(founders),
    )


def from_genoprob(chromosomes: Mapping[str, Cube], pmap: Mapping[str, Any], name: str) -> Cube:
    """What R/qtl2's ``calc_genoprob`` returns: individuals × genotypes × markers, by chromosome.

    The genotypes may be alleles already. ``pmap`` has markers' positions in Mbp.
    """
    samples, blocks, markers, sexes = next(iter(chromosomes.values())).labels[0], [], [], None
    founders = _founders([state for each in chromosomes.values() for state in _labels(each, name)])
    for chromosome, each in chromosomes.items():
        if not as_text(each.labels[0]).equals(as_text(samples)):
            raise DataError(
                f"Chromosome {chromosome} of {name} has other individuals than the first."
            )
        states = _labels(each, name)
        blocks.append(each.values.transpose(0, 2, 1) @ _shares(states, founders, name))
        markers += [(label, chromosome) for label in as_text(each.labels[2])]
        if males := [at for at, state in enumerate(states) if _is_male(state, founders)]:
            reverse = [at for at, state in enumerate(states) if state[::-1] in states[:at]]
            reverse += [at + 1 for at in reverse]  # an intercross has AA, AB, then BA, BB
            parts = (each.values[:, kind, 0].sum(axis=1) > 0.5 for kind in (males, reverse))
            sexes = np.stack(list(parts), axis=1).astype(float)
    ids, places = zip(*markers, strict=True)
    sites = Sites.of(places, from_megabases([pmap.get(each, np.nan) for each in ids]))
    labels = samples, pd.Index(ids), pd.Index(founders)
    dims = "sample", "marker", "founder"
    return with_founders(Cube(np.hstack(blocks), labels, dims, sites=sites, sexes=sexes), name)


def _labels(chromosome: Cube, name: str) -> list[str]:
    if chromosome.values.ndim != 3 or any(each is None for each in chromosome.labels):
        raise DataError(f"{name} lacks its dimnames. Pass what calc_genoprob returns, as it is.")
    return list(as_text(chromosome.labels[1]))


def _founders(states: list[str]) -> list[str]:
    """The halves of the homozygotes, and what else is paired with those, as a backcross's B is."""
    states = list(dict.fromkeys(states))
    halves = [state[: len(state) // 2] for state in states if state == state[: len(state) // 2] * 2]
    if not halves or states[0] != halves[0] * 2:
        return states
    rest = [state.removeprefix(halves[0]) for state in states if state.startswith(halves[0])]
    return list(dict.fromkeys([*halves, *(each for each in rest if each != "Y")]))


def _is_male(state: str, founders: list[str]) -> bool:
    return state.endswith("Y") and state[:-1] in founders and "Y" not in founders


def _shares(states: list[str], founders: list[str], name: str) -> Floats:
    """Genotypes × founders. A male's one X counts as two, as in ``genoprob_to_alleleprob``."""
    own = dict(zip(founders, np.eye(len(founders)), strict=True))
    shares = {a + b: (own[a] + own[b]) / 2 for a in own for b in own} | own
    shares |= {state: own[state[:-1]] for state in states if _is_male(state, founders)}
    if set(states) - set(shares) or len(set(states)) < len(states):
        raise DataError(
            f"The genotypes of {name} ({listing(states)}) do not tell their founders apart. Pass "
            "it through qtl2::genoprob_to_alleleprob."
        )
    return np.array([shares[state] for state in states])
