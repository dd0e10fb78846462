"""The posterior mean of the coefficients, as B Vᵀ + S in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dppflow.core.arrays import Floats, Indices
from dppflow.methods.mapping.private import PrivateLocus
from dppflow.methods.mapping.state import State

# An effect less likely than this is set to zero, which costs at most a ninth of its own share of
# the error, and makes the coefficients sparse.
NEGLIGIBLE = 0.1


@dataclass(frozen=True)
class Factored:
    B: Floats
    V: Floats  # over each response's noise, its columns have norm one
    strength: Floats
    columns: Indices  # each component's place among them


def shared_coefficients(state: State, p: int) -> tuple[Factored, sparse.coo_array]:
    """Each locus's effect is spread over its credible set.

    S gets the effects of loci apart from their component.
    """
    components, noise = state.effects.total, state.survey.noise
    B, V = np.zeros((p, len(components))), np.zeros((state.m, len(components)))
    strength, apart = np.zeros(len(components)), [sparse.coo_array((p, state.m))]
    for column, component in enumerate(components):
        means = component.means * (component.posterior.nonzero >= NEGLIGIBLE)
        V[:, column] = means[-1]
        for row, index in enumerate(component.loci):
            locus = state.loci[index]
            assert locus.placement is not None
            markers, weights = locus.placement.spread(locus.probability)
            B[markers, column] += component.weights[row] * weights
            if len(component.loci) > 1:
                own = np.flatnonzero(means[row])
                values = np.outer(weights, means[row, own] * noise[own]).ravel()
                places = markers.repeat(len(own)), np.tile(own, len(markers))
                apart.append(sparse.coo_array((values, places), shape=(p, state.m)))
        centred = np.column_stack([state.loci[index].values for index in component.loci])
        scores = centred @ (component.weights / state.sizes[component.loci])
        strength[column] = scores.std()
    norms = np.linalg.norm(V, axis=0)
    signs = np.where(V[np.abs(V).argmax(axis=0), np.arange(len(norms))] < 0, -1.0, 1.0)
    order = np.argsort(-strength * norms, kind="stable")
    B, V = B * norms * signs, V * signs / np.where(norms > 0, norms, 1.0) * noise[:, None]
    factored = Factored(B[:, order], V[:, order], (strength * norms)[order], np.argsort(order))
    return factored, _total(apart)


def private_coefficients(loci: Sequence[PrivateLocus], p: int, m: int) -> sparse.coo_array:
    rows, columns, values = [np.arange(0)], [np.arange(0)], [np.zeros(0)]
    for locus in loci:
        if locus.probability >= NEGLIGIBLE:
            place, members = locus.placement, locus.placement.members
            shares = place.pips[members] / place.pips[members].sum()
            rows.append(place.markers[members])
            columns.append(np.full(len(members), locus.response))
            values.append(
                locus.probability * locus.shrinkage * shares * locus.effect.slopes[members]
            )
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.coo_array((np.concatenate(values), places), shape=(p, m))


def _total(parts: Sequence[sparse.coo_array]) -> sparse.coo_array:
    values, rows, columns = (
        np.concatenate([getattr(each, name) for each in parts]) for name in ("data", "row", "col")
    )
    return sparse.coo_array((values, (rows, columns)), shape=parts[0].shape)
