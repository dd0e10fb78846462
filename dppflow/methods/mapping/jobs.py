"""A cell is one response on one chromosome. Its loci are fine-mapped together, as one job."""

from collections.abc import Iterator, Sequence

import numpy as np

from dppflow.core.arrays import Indices
from dppflow.core.finemap.prior import CisPrior, distance_classes
from dppflow.core.finemap.tuning import NEIGHBOURS, PANEL_CELLS
from dppflow.routes.pairs.regions import Job
from dppflow.routes.pairs.screening import Hits
from dppflow.routes.pairs.variants import Variants

Cell = tuple[int, int]  # a response and a chromosome


def cell_of(variants: Variants, response: int, variant: int) -> Cell:
    return int(response), int(variants.chromosomes[variant])


def cell_numbers(variants: Variants, hits: Hits) -> Indices:
    return hits.traits * (variants.chromosomes.max() + 1) + variants.chromosomes[hits.variants]


def by_cell(variants: Variants, hits: Hits) -> Iterator[tuple[Cell, Indices]]:
    """The variants of each cell's hits, best first."""
    numbers = cell_numbers(variants, hits)
    order = np.lexsort((-hits.squares, numbers))
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else ():
        yield cell_of(variants, hits.traits[rows[0]], hits.variants[rows[0]]), hits.variants[rows]


def job_for(
    variants: Variants,
    cell: Cell,
    prior: CisPrior,
    seeds: Indices,
    more: Sequence[Indices],
    known: Indices,
) -> Job:
    """Among the seeds, the neighbours of the first few, ``more`` variants and the known loci."""
    study = variants.study
    reach = min(NEIGHBOURS, PANEL_CELLS // 16 // len(study.Z) // variants.width + 2)
    near = variants.around(seeds[:3], reach).ravel()
    wanted = np.unique(np.concatenate([known, seeds, near, *more]))
    distances = distance_classes(variants.places[wanted], study.response_coordinates[cell[0]])
    left_out = int(variants.of_columns(study.left_out)[wanted[0]]) if cell[1] else -1
    prices = -prior.log_odds[distances]
    return Job(
        cell[0], left_out, wanted, variants.ranks[wanted], prices, known, seeds[:1], seeds[:0]
    )
