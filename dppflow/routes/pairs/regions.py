"""Fine-mapping of single responses on the workers. A task has some responses on one chromosome."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import BLOCK_CELLS, Floats, Indices, as_floats
from dppflow.core.finemap.response import Candidates, Response, Signal, fine_map, plain_locus
from dppflow.core.mixed.common import CommonNoise
from dppflow.core.mixed.contexts import context_scale
from dppflow.core.mixed.kinship import Kinship
from dppflow.routes.pairs.columns import fetch
from dppflow.routes.pairs.residuals import Offsets, for_factors
from dppflow.routes.pairs.variants import Genotypes, Variants


@dataclass(frozen=True)
class Job:
    response: int
    left_out: int  # of the kinship
    variants: Indices  # in order
    ranks: Indices
    prices: Floats
    known: Indices  # loci that the response already has
    start: Indices
    decisive: Indices
    others: NDArray[Any] | None = None  # the columns of its loci on other chromosomes


def fine_map_responses(
    variants: Variants, jobs: Sequence[Job], noise: CommonNoise, fitted: Offsets, shared: Offsets
) -> list[list[Signal]]:
    """The factors were learnt less ``fitted``, and each response is mapped less ``shared``."""
    return _run(variants, jobs, _fine_map, noise, fitted, shared)


def plain_loci(variants: Variants, jobs: Sequence[Job], Z: Floats) -> list[list[Signal]]:
    return _run(variants, jobs, _plain, Z)


def _run(
    variants: Variants, jobs: Sequence[Job], step: Callable[..., Any], *args: Any
) -> list[list[Signal]]:
    study, found = variants.study, dict[int, list[Signal]]()
    runner, Y = study.runner, study.problem.Y
    order = sorted(range(len(jobs)), key=lambda at: (jobs[at].left_out, jobs[at].start.tolist()))
    handles, kinships = list(map(runner.share, args)) if jobs else [], dict[int, Any]()
    for wave, held in variants.in_waves([jobs[at].variants for at in order]):
        numbers, batches, cells = [order[at] for at in wave], list[list[int]](), 0
        responses = np.unique([jobs[at].response for at in numbers])
        values = fetch(runner, "Fetching responses", Y, responses)
        for at in numbers:
            if (
                not batches
                or cells > 2 * BLOCK_CELLS
                or jobs[at].left_out != jobs[batches[-1][0]].left_out
            ):
                batches.append([])
                cells = 0
            batches[-1].append(at)
            cells += len(values) * len(jobs[at].variants)
        calls = []
        for batch in batches:
            own, part = [jobs[at] for at in batch], jobs[batch[0]].left_out
            if part not in kinships:
                kinships[part] = runner.share(study.kinship(part))
            genotypes = held.take(np.unique(np.concatenate([each.variants for each in own])))
            columns = values[:, responses.searchsorted([each.response for each in own])]
            calls.append(
                (step, tuple(own), genotypes, columns, Y.missing, kinships[part], *handles)
            )
        for batch, signals in zip(batches, runner.map("Fine-mapping", _batch, calls), strict=True):
            found |= zip(batch, signals, strict=True)
    return [found[at] for at in range(len(jobs))]


def _batch(
    step: Callable[..., list[Signal]],
    jobs: Sequence[Job],
    genotypes: Genotypes,
    Y: NDArray[Any],
    missing: int | None,
    kinship: Kinship,
    *args: Any,
) -> list[list[Signal]]:
    found = []
    for job, y in zip(jobs, as_floats(Y, missing).T, strict=True):
        loci = (job.variants.searchsorted(a).tolist() for a in (job.known, job.start, job.decisive))
        X = genotypes.take(job.variants).design(np.float32)
        candidates = Candidates(X, genotypes.width, job.ranks, job.prices, *loci)
        signals = step(job, y, candidates, kinship, genotypes.terms.contexts, *args)
        regions = (replace(a.region, variants=job.variants[a.region.variants]) for a in signals)
        found.append([replace(a, region=b) for a, b in zip(signals, regions, strict=True)])
    return found


def _fine_map(
    job: Job,
    y: Floats,
    candidates: Candidates,
    kinship: Kinship,
    contexts: Floats | None,
    noise: CommonNoise,
    fitted: Offsets,
    shared: Offsets,
) -> list[Signal]:
    own, whitening = np.array([job.response]), noise.whitening
    F = noise.factors_without(for_factors(y[:, None], fitted.of(own))[:, 0])
    F = F[:, : whitening.spares(int(np.sum(~np.isnan(y))))]
    terms = np.hstack([whitening.Z, F[:, :0] if job.others is None else job.others, F])
    offset, scale = shared.of(own)[:, 0], whitening.scale
    if contexts is not None:
        design = np.hstack([terms, candidates.columns([*candidates.known, *candidates.start])])
        unequal = context_scale((y - offset) * scale, design * scale[:, None], contexts)
        scale = scale if unequal is None else scale * unequal
    return fine_map(Response(y, offset, terms, kinship, scale, True, F.shape[1]), candidates)


def _plain(
    job: Job,
    y: Floats,
    candidates: Candidates,
    kinship: Kinship,
    contexts: Floats | None,
    Z: Floats,
) -> list[Signal]:
    scale = None if contexts is None else context_scale(y, Z, contexts)
    return plain_locus(Response(y, np.zeros(len(y)), Z, kinship, scale, robust=False), candidates)
