"""Which voxels or vertices touch, as a sparse symmetric matrix."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel


def grid_edges(shape: Sequence[int], positions: Indices) -> Indices:
    """Pairs of flat positions that share a face. They run through grids of ``shape`` in turn."""
    pairs, step = [], 1
    for length in reversed(shape):
        inner = positions[positions // step % length < length - 1]
        pairs.append(np.column_stack([inner, inner + step]))
        step *= length
    return np.vstack(pairs)


def mesh_edges(faces: Indices) -> Indices:
    """The sides of the triangles."""
    return np.column_stack([faces.ravel(), np.roll(faces, 1, axis=1).ravel()])


def adjacency(edges: Indices, positions: Indices) -> sparse.csr_array:
    """The graph among ``positions``, in their order. Edges that leave them are dropped."""
    order = np.argsort(positions)
    ends = order[np.searchsorted(positions, edges, sorter=order) % len(order)]
    first, second = ends[(positions[ends] == edges).all(axis=1)].T.astype(np.int32)
    graph = sparse.csr_array((np.ones(len(first), bool), (first, second)), (len(order),) * 2)
    return graph + graph.T


def regions(graph: sparse.csr_array, signs: Floats) -> Indices:
    """Number the connected regions of one sign from 0. Where the sign is 0 there is none: −1."""
    labels = np.full(len(signs), -1)
    for side in (signs > 0, signs < 0):
        inside = np.flatnonzero(side)
        found = connected_components(graph[inside][:, inside], directed=False)[1]
        labels[inside] = found + labels.max() + 1
    return labels


def parcels(graph: sparse.csr_array, most: int) -> list[sparse.csr_array]:
    """Parcels × nodes, for every scale of compact parcels at which there are at most ``most``.

    Each scale merges the parcels of the last with their neighbours, as algebraic multigrid does.
    """
    members = sparse.eye_array(graph.shape[0], dtype=np.float32, format="csr")
    scales = []
    while True:
        if members.shape[0] <= most:
            scales.append(members)
        owner = _aggregate(graph.indptr, graph.indices)
        if owner.max() + 1 == len(owner):
            return scales
        merge = sparse.csr_array((np.ones(len(owner), np.float32), (owner, np.arange(len(owner)))))
        members, graph = merge @ members, (merge @ graph @ merge.T).tocsr()


@kernel
def _aggregate(starts: Indices, neighbours: Indices) -> Indices:
    """A node whose neighbours are all free takes them. Each that is left joins a neighbour."""
    owner, count = np.full(len(starts) - 1, -1), 0
    for node in range(len(owner)):
        free = owner[node] < 0
        for at in range(starts[node], starts[node + 1]):
            free = free and owner[neighbours[at]] < 0
        if free:
            owner[node] = count
            for at in range(starts[node], starts[node + 1]):
                owner[neighbours[at]] = count
            count += 1
    joined = owner.copy()
    for node in range(len(owner)):
        for at in range(starts[node], starts[node + 1]):
            if joined[node] < 0:
                joined[node] = owner[neighbours[at]]
    return joined
