"""Threshold-free cluster enhancement (Smith and Nichols 2009), from a floor up.

    TFCE(v) = ∫ extent(v, h)^E h² dh, from the floor to |z(v)|,

where the extent is that of the connected region around v in which z has v's sign and exceeds h.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.core.arrays import Floats, Indices
from dppflow.core.compiled import kernel

# No one floor suits all regions. With 30 people's fMRI contrasts as the noise, balls of 33 voxels
# were found in 98% of runs from z = 3.1, and 28% from 1. In smooth normal noise, faint balls of
# 7,000 voxels were found in 8% from 3.1, and 78% from 0.3. So both are tested.
FLOORS = (3.1, 1.0)


def z_scores(r: NDArray[Any], freedom: float) -> Floats:
    """The normal scores of correlations, by Wallace's (1959) approximation to Student's t."""
    squares = np.minimum(np.square(r, dtype=np.float64), 1 - 1e-7)
    return np.copysign(np.sqrt((0.5 - freedom) * np.log1p(-squares)), r)


@dataclass(frozen=True)
class Field:
    """The voxels or vertices of an image: which touch, how large each is, and E."""

    graph: sparse.csr_array
    sizes: Floats
    power: float

    def enhanced(self, r: NDArray[Any], freedom: float, floor: float) -> Floats:
        """The enhancement of an image of correlations. It is 0 below the floor."""
        nodes, values = self._above(r, freedom, floor)
        image = np.zeros(len(r))
        image[nodes] = values
        return image

    def largest(self, images: NDArray[Any], freedom: float, floor: float) -> Floats:
        """Each row's largest enhancement. Without any, it is max |z| − floor, so rows don't tie."""
        found = np.empty(len(images))
        for at, r in enumerate(images):
            values = self._above(r, freedom, floor)[1]
            found[at] = values.max() if len(values) else z_scores(abs(r).max(), freedom) - floor
        return found

    def _above(self, r: NDArray[Any], freedom: float, floor: float) -> tuple[Indices, Floats]:
        heights = np.abs(r)
        nodes = np.flatnonzero(heights > float(np.sqrt(-np.expm1(floor**2 / (0.5 - freedom)))))
        nodes = nodes[np.argsort(-heights[nodes])]
        z = z_scores(heights[nodes], freedom)
        starts, neighbours = self.graph.indptr, self.graph.indices
        parent, extent = _component_tree(nodes, r[nodes] > 0, self.sizes, starts, neighbours)
        return nodes, _integrate(parent, extent**self.power, (z * z * z - floor**3) / 3)


@kernel
def _component_tree(
    nodes: Indices, positive: NDArray[np.bool_], sizes: Floats, starts: Indices, neighbours: Indices
) -> tuple[Indices, Floats]:
    """Flood from the highest node down. Each becomes the parent of the regions that it joins."""
    place = np.zeros(len(sizes), np.int32)  # among the nodes, from 1, with the node's sign
    for new, node in enumerate(nodes):
        place[node] = new + 1 if positive[new] else -new - 1
    # Each node's higher neighbours, gathered without a branch, which would be mispredicted.
    higher, ends, count = np.empty(len(neighbours) // 2 + 1, np.int32), np.empty_like(nodes), 0
    for new, node in enumerate(nodes):
        sign = 1 if positive[new] else -1
        for at in range(starts[node], starts[node + 1]):
            other = sign * place[np.uint32(neighbours[np.uint64(at)])] - 1
            higher[np.uint64(count)] = other
            count += (other >= 0) & (other < new)
        ends[new] = count
    parent, extent = np.full(len(nodes), -1), sizes[nodes]
    region = np.arange(len(nodes), dtype=np.uint32)  # union and find; a region's peak is its root
    lowest, first = region.copy(), 0
    for new in range(len(nodes)):
        own = np.uint32(new)
        for at in range(first, ends[new]):
            other = region[np.uint32(higher[at])]
            while region[other] != other:
                region[other] = region[region[other]]
                other = region[other]
            if other != own:
                parent[lowest[other]] = new
                extent[new] += extent[lowest[other]]
                region[max(own, other)] = min(own, other)
                own = min(own, other)
                lowest[own] = new
        region[new], first = own, ends[new]
    return parent, extent


@kernel
def _integrate(parent: Indices, weight: Floats, primitive: Floats) -> Floats:
    """Between a node's height and its parent's, its region stays the same."""
    total = weight * primitive
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] >= 0:
            total[node] += total[parent[node]] - weight[node] * primitive[parent[node]]
    return total
