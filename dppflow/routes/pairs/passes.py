"""The passes of a scan. One matrix is held, a part at a time, and the other is streamed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, Mask, as_floats
from dppflow.core.association.panel import Design, Panel, fit_panel, panel_cells
from dppflow.core.columns import check_finite
from dppflow.core.mixed.kinship import Kinship
from dppflow.routes.pairs.columns import fetch, mask
from dppflow.routes.pairs.opening import Study
from dppflow.routes.pairs.tiles import Request, stored_columns
from dppflow.runners.totals import Parts, Rows, Totals, accumulate

HELD_CELLS = 2**24  # of X or Y, that are fetched at once
PANEL_CELLS = 2**26  # of null models that are held at once: 270 MB


@dataclass(frozen=True)
class Stratum:
    """Variants that are tested against the same null models."""

    variants: Indices
    left_out: int
    design: Design


def run_passes(
    study: Study, strata: Sequence[Stratum], responses: Indices, request: Request
) -> Totals:
    """The totals of the request's sink."""
    variants = sum(len(each.variants) for each in strata)
    # A block of a sweep may end within a variant of several columns, so these are always held.
    hold_X = request.terms.width > 1 or len(responses) > variants
    totals: Totals = {}
    for found in (_holding_X if hold_X else _holding_Y)(study, strata, responses, request):
        accumulate(totals, found.items())
    return totals


def _holding_Y(
    study: Study, strata: Sequence[Stratum], responses: Indices, request: Request
) -> Iterator[Totals]:
    runner, X, Y = study.runner, study.problem.X, study.problem.Y
    asked, step = runner.share(request), max(HELD_CELLS // len(study.Z), 1)
    for start in range(0, len(responses), step):
        fetched = responses[start : start + step]
        stored = fetch(runner, "Reading Y", Y, fetched)
        values, dense = _read(stored, Y.missing, fetched), study.kinship.dense
        cells = panel_cells(values, strata[0].design, dense)
        for part in _runs(cells):
            held, numbers = runner.share(values[:, part]), fetched[part]
            wanted = [_wanted(request, each.variants, numbers) for each in strata]
            sizes = [cells[part][own].sum() + 2 * dense * len(values) ** 2 for _, own in wanted]
            for batch in _runs(np.array(sizes)):
                owner, panels, members = np.full(X.shape[1], -1, np.int8), list[Any](), []
                for stratum, (variants, own) in zip(strata[batch], wanted[batch], strict=True):
                    if len(own):
                        owner[variants] = len(panels)
                        kinship = runner.share(study.kinship(stratum.left_out))
                        panels.append(runner.keep(_fit, held, own, stratum.design, kinship))
                        members.append(numbers[own])
                if panels:
                    job = (asked, runner.share(owner), panels, runner.share(members))
                    yield runner.sweep_columns(
                        "Scanning", X.values, _X_block, *job, only=owner >= 0, wide=True
                    )


def _fit(Y: Floats, columns: Indices, design: Design, kinship: Kinship) -> Panel:
    return fit_panel(Y if len(columns) == Y.shape[1] else Y[:, columns], design, kinship)


def _X_block(
    block: NDArray[Any],
    columns: slice,
    request: Request,
    owner: NDArray[np.int8],
    panels: list[Panel],
    members: list[Indices],
) -> Parts:
    for at in np.unique(owner[columns][owner[columns] >= 0]):
        own = np.flatnonzero(owner[columns] == at)
        whole = own[-1] - own[0] + 1 == len(own)
        stored = block[:, own[0] : own[-1] + 1] if whole else block.T[own].T
        yield from request(stored, own + columns.start, panels[at], members[at])


def _holding_X(
    study: Study, strata: Sequence[Stratum], responses: Indices, request: Request
) -> Iterator[Totals]:
    runner, Y, n, width = study.runner, study.problem.Y, len(study.Z), request.terms.width
    step, pieces = max(HELD_CELLS // (n * width), 1), []
    for each in strata:
        variants = _wanted(request, each.variants, responses)[0]
        pieces += [(each, variants[at : at + step]) for at in range(0, len(variants), step)]
    sizes = [4 * n * width * len(own) + 2 * study.kinship.dense * n * n for _, own in pieces]
    asked, only = runner.share(request), mask(responses, Y.shape[1])
    for batch in _runs(np.array(sizes)) if pieces else ():
        columns = [stored_columns(variants, width) for _, variants in pieces[batch]]
        ends = np.cumsum([len(each) for each in columns])[:-1]
        stored = np.split(study.stored(np.concatenate(columns)), ends, axis=1)
        held = [
            (block, variants, each.design, study.kinship(each.left_out))
            for block, (each, variants) in zip(stored, pieces[batch], strict=True)
        ]
        job = (Y.missing, asked, runner.share(only), runner.share(held))
        yield runner.sweep_columns("Scanning", Y.values, _Y_block, *job, only=only)


def _Y_block(
    block: NDArray[Any],
    columns: slice,
    missing: int | None,
    request: Request,
    chosen: Mask,
    held: list[tuple[NDArray[Any], Indices, Design, Kinship]],
) -> Parts:
    responses = columns.start + np.flatnonzero(chosen[columns])
    values = _read(block[:, chosen[columns]], missing, responses)
    for part in _runs(panel_cells(values, held[0][2], held[0][3].vectors.dense)):
        for stored, variants, design, kinship in held:
            if len(own := _wanted(request, variants, responses[part])[1]):
                panel = _fit(values[:, part], own, design, kinship)
                yield from request(stored, variants, panel, responses[part][own])


@dataclass(frozen=True)
class Fits:
    """Of some responses' null models."""

    n: Indices
    heritability: Floats
    testable: Mask
    binary: Mask


def fit_responses(study: Study, responses: Indices, design: Design, kinship: Kinship) -> Fits:
    runner, Y = study.runner, study.problem.Y
    only = mask(responses, Y.shape[1])
    job = map(runner.share, (only, design, kinship))
    found = runner.sweep_columns("Fitting responses", Y.values, _fits, Y.missing, *job, only=only)
    return Fits(*(found[each.name].joined() for each in fields(Fits)))


def _fits(
    block: NDArray[Any],
    columns: slice,
    missing: int | None,
    chosen: Mask,
    design: Design,
    kinship: Kinship,
) -> Parts:
    responses = columns.start + np.flatnonzero(chosen[columns])
    values = _read(block[:, chosen[columns]], missing, responses)
    for part in _runs(panel_cells(values, design, kinship.vectors.dense)):
        panel = fit_panel(values[:, part], design, kinship)
        found = panel.n, panel.heritability[panel.model], panel.sd > 0, panel.binary
        for field, each in zip(fields(Fits), found, strict=True):
            yield field.name, Rows([each])


def _read(stored: NDArray[Any], missing: int | None, responses: Indices) -> Floats:
    values = as_floats(stored, missing)
    check_finite(values, 0, responses, "Y")
    return values


def _wanted(request: Request, variants: Indices, responses: Indices) -> tuple[Indices, Indices]:
    """The variants that are in some pair, and the places of such responses."""
    if request.pairs is None:
        return variants, np.arange(len(responses))
    paired = variants[request.pairs.paired(responses)[variants]]
    return paired, np.flatnonzero(request.pairs.counts(paired, responses))


def _runs(cells: Floats) -> Iterator[slice]:
    """Successive items that fit in ``PANEL_CELLS`` together."""
    ends, start = np.cumsum(cells), 0
    while start < len(cells):
        limit = ends[start] - cells[start] + PANEL_CELLS
        stop = max(int(ends.searchsorted(limit, side="right")), start + 1)
        yield slice(start, stop)
        start = stop
