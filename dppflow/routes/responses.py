"""Y as the methods see it. Each operation serves all the folds that it is given in one pass.

A route says how blocks of columns are reached (``_sweep``) and how products are formed
(``_products``). The operations are written once, on those two.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from dppflow.core import spectrum
from dppflow.core.arrays import Floats, Mask
from dppflow.core.folds import Fold
from dppflow.core.products import Product, Selection
from dppflow.core.projection import Directions, whitening
from dppflow.core.reduction import Reduced, reduce_responses
from dppflow.routes import blocks
from dppflow.routes.survey import Survey
from dppflow.runners.serial import Handle, Runner
from dppflow.runners.totals import Rows, Totals

T = TypeVar("T")
# A ``Product`` on the workers, and which of its columns are meant, if not all.
Source = tuple[Handle, Selection | None]

_FETCHED_CELLS = 2**22  # of Y, that one task may be given whole


@dataclass(frozen=True)
class Projected:
    """Step 3 for the penalties of one path."""

    targets: Floats  # Y V1: penalties × all rows × rank
    V: Floats  # for the first penalty; without rows unless it was asked for


class Responses(ABC):
    """Folds are named by their places in ``folds``. The last trains on all the samples."""

    survey: Survey
    given: Selection  # every response, as it is
    unit: Selection  # every response, with variance one
    exact_by_sample = False  # whether its components are exact, and have a row for each sample

    def __init__(self, runner: Runner, folds: Sequence[Fold]) -> None:
        self._runner, self.folds = runner, folds

    @abstractmethod
    def _sweep(
        self,
        label: str,
        step: blocks.Step,
        work: Mapping[int, Any],
        *args: Any,
        only: Mask | None = None,
        leave: Collection[Hashable] = (),
    ) -> Totals:
        """Add up ``step(block, work, *args)`` over the blocks with a column in ``only``."""

    @abstractmethod
    def _products(
        self, label: str, wanted: Mapping[int, Sequence[Selection]], as_columns: bool = False
    ) -> dict[int, list[Source]]:
        """The product of each selection, as its fold may use it."""

    def noise_levels(self) -> list[float]:
        """The paper's σ̂ in every fold."""
        m = len(self.survey.moments.varying)
        pairs = zip(self._singular_values, self.folds, strict=True)
        return [spectrum.noise_level(values, fold.n, m) for values, fold in pairs]

    def projected_values(self, spans: Sequence[Handle]) -> list[Floats]:
        """In every fold, Y's singular values within a span. None stands for the whole space."""
        requests = {
            f: ([self.given], (Product.singular_values, self.folds[f], span))
            for f, span in enumerate(spans)
            if span is not None
        }
        found = self._apply("Finding the rank", _of_one, requests)
        return [found[f] if f in found else self._singular_values[f] for f in range(len(spans))]

    @cached_property
    def _singular_values(self) -> list[Floats]:
        requests = {
            f: ([self.given], (Product.singular_values, fold)) for f, fold in enumerate(self.folds)
        }
        return list(self._apply("Finding the noise", _of_one, requests).values())

    def components(self, fold: int, selection: Selection) -> tuple[Floats, Floats]:
        """The left singular vectors, on the training rows, and the singular values."""
        request = [selection], (Product.basis, self.folds[fold])
        return self._apply("Finding components", _of_one, {fold: request})[fold]

    def leading_scores(self, wanted: Mapping[int, tuple[Selection, int]]) -> dict[int, Floats]:
        """Y V on all rows, for the selected responses' leading right singular vectors V."""
        requests = {
            f: ([each], (Product.leading_scores, self.folds[f], rank))
            for f, (each, rank) in wanted.items()
        }
        return self._apply("Screening", _of_one, requests)

    def reduce(
        self, selections: Sequence[Sequence[Selection]], components: Sequence[Handle], width: int
    ) -> list[list[Handle]]:
        """A ``Reduced`` for each of each fold's selections, given X's components there."""
        label, calls = "Reducing the responses", []
        wanted = {f: [*each, *map(self._in_units, each)] for f, each in enumerate(selections)}
        for f, sources in self._products(label, wanted).items():
            for index, each in enumerate(selections[f]):
                m = len(each.columns) * (f == len(self.folds) - 1)
                pair = _unzipped(sources[index :: len(selections[f])])
                calls.append((_reduce, *pair, self.folds[f], components[f], width, m))
        found = iter(self._runner.map_and_leave(label, _on_parts, calls))
        return [[next(found) for _ in each] for each in selections]

    def _in_units(self, selection: Selection) -> Selection:
        """The same responses, with variance one."""
        if selection is self.unit:
            return selection
        assert self.unit.weights is not None
        return Selection(selection.columns, self.unit.weights[selection.columns])

    def capacity(self, fold: int) -> int:
        """How many responses ``columns`` may be asked for in one fold."""
        return max(_FETCHED_CELLS // len(self.folds[fold].basis), 64)

    def columns(self, wanted: Mapping[int, Selection]) -> dict[int, Source]:
        """The selected responses themselves, for a task to take out with ``adjusted``."""
        sources = self._products("Fetching responses", {f: [wanted[f]] for f in wanted}, True)
        return {f: sources[f][0] for f in wanted}

    def values(self, selection: Selection) -> Floats:
        """The same for all the samples, brought back from the workers."""
        full = len(self.folds) - 1
        call = *self.columns({full: selection})[full], self.folds[full]
        return self._runner.map("Fetching responses", adjusted, [call])[0]

    def energies(self, bases: Mapping[int, Floats]) -> Iterator[Floats]:
        """‖Uᵀ y‖² for each response, with each fold's own U. They come a fold at a time."""
        totals = self._sweep("Screening", blocks.energies, bases, leave=list(bases))
        for f in bases:
            yield self._runner.map("Screening", Rows.joined, [(totals.pop(f),)])[0]

    def squares(self, fold: int) -> Floats:
        """Each response's sum of squares on the training rows."""
        return self.survey.squares[fold]

    def loadings(self, wanted: Mapping[int, tuple[Selection, Floats]]) -> dict[int, Floats]:
        """Yᵀ M, with a row for each selected response."""
        only = self._covering([selection for selection, _ in wanted.values()])
        totals = self._sweep("Finding the loadings", blocks.loadings, wanted, only=only)
        return {
            f: totals.pop(f, Rows([np.zeros((0, M.shape[1]))])).joined()
            for f, (_, M) in wanted.items()
        }

    def scores(self, fold: int, V: Floats) -> Floats:
        """Y V."""
        return self.folds[fold].adjust(self._sweep("Projecting", blocks.scores, {fold: V})[fold])

    def project(
        self, directions: Mapping[int, Sequence[Directions]], loadings: bool
    ) -> dict[int, list[Projected]]:
        """Step 3 for each fold's paths."""
        slack = self._shortcut_slack()
        work = {
            f: blocks.Projecting(
                paths,
                [] if slack is None else [each.shortcut().astype(np.float32) for each in paths],
                loadings,
            )
            for f, paths in directions.items()
        }
        sums = self._sweep("Projecting", blocks.project, work, slack)
        found: dict[int, list[Projected]] = {f: [] for f in directions}
        for f, paths in directions.items():
            for path, each in enumerate(paths):
                targets = np.zeros_like(each.U.swapaxes(1, 2))
                V = np.zeros((len(self.given.columns) * loadings, each.U.shape[1]))
                if (f, path, "S") in sums:
                    R = whitening(sums[f, path, "S"])
                    targets = self.folds[f].adjust(sums[f, path, "M"].swapaxes(1, 2) @ R)
                    if loadings:
                        V[sums[f, path, "J"].joined()] = sums[f, path, "T"].joined() @ R[0]
                found[f].append(Projected(targets, V))
        return found

    def _shortcut_slack(self) -> Floats | None:
        """For ``project`` to rule responses out cheaply, where that pays."""
        return None

    def _adopt(self, survey: Survey) -> None:
        self.survey = survey
        self.given = Selection(np.arange(len(survey.moments.squares)))
        self.unit = Selection(self.given.columns, survey.moments.inverse_sd)

    def _covering(self, selections: Sequence[Selection]) -> Mask:
        covered = np.zeros(len(self.given.columns), dtype=bool)
        for selection in selections:
            covered[selection.columns] = True
        return covered

    def _apply(
        self,
        label: str,
        function: Callable[..., T],
        requests: Mapping[int, tuple[Sequence[Selection], tuple[Any, ...]]],
    ) -> dict[int, T]:
        """For each fold, a function of its selections' products and of its other arguments."""
        if not requests:
            return {}
        sources = self._products(label, {f: chosen for f, (chosen, _) in requests.items()})
        calls = [(function, *_unzipped(sources[f]), *args) for f, (_, args) in requests.items()]
        return dict(zip(requests, self._runner.map(label, _on_parts, calls), strict=True))


def _unzipped(sources: Sequence[Source]) -> tuple[list[Handle], list[Selection | None]]:
    return [handle for handle, _ in sources], [part for _, part in sources]


def _on_parts(
    function: Callable[..., T],
    products: Sequence[Product],
    parts: Sequence[Selection | None],
    *args: Any,
) -> T:
    keys = list(zip(map(id, products), parts, strict=True))
    made = {key: each.part(key[1]) for key, each in dict(zip(keys, products, strict=True)).items()}
    return function([made[key] for key in keys], *args)


def _of_one(products: Sequence[Product], method: Callable[..., T], *args: Any) -> T:
    (product,) = products
    return method(product, *args)


def _reduce(products: Sequence[Product], *args: Any) -> Reduced:
    fitted, scored = products
    return reduce_responses(fitted, scored, *args)


def adjusted(product: Product, part: Selection | None, fold: Fold) -> Floats:
    """What ``Responses.columns`` gave, on all rows, with the fold's fit to Z taken off."""
    return fold.adjust(product.part(part).values)
