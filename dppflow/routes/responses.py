"""Y as the algorithms see it: a few operations, each serving every fold in one pass."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from dppflow.core import products
from dppflow.core.arrays import Floats, Mask
from dppflow.core.columns import Cleaner
from dppflow.core.folds import Fold, FoldSums
from dppflow.core.imputation import Imputation, count_components
from dppflow.core.products import PROBE_WIDTH, Form, Product, Selection, choose_form
from dppflow.core.projection import shortcut_slack
from dppflow.core.splitting import Splitting
from dppflow.io.table import Table
from dppflow.routes import blocks
from dppflow.routes.survey import (
    EmptySamplesError,
    Moments,
    Subsample,
    Survey,
    Surveying,
    survey_block,
)
from dppflow.runners.serial import BLOCK_CELLS, Runner
from dppflow.runners.totals import Rows, Totals

T = TypeVar("T")
Request = tuple[Sequence[Selection], tuple[Any, ...]]

_Pair = tuple[Selection, int | None]  # with a fold, or with None for any


class Responses(Protocol):
    survey: Survey
    given: Selection  # every response, as it is
    unit: Selection  # every response, with variance one
    slack: Floats | None  # for step 3's shortcut, where that pays
    sampled_noise: float | None  # σ̂, where Y is too large for all its singular values

    def sweep(
        self,
        label: str,
        step: blocks.Step,
        work: Mapping[int, Any],
        *args: Any,
        only: Mask | None = None,
    ) -> dict[int, Totals]:
        """Add up ``step(block, work, *args)`` over the blocks, and sort the totals by fold."""

    def summarise(
        self, label: str, function: Callable[..., T], requests: Mapping[int, Request]
    ) -> dict[int, T]:
        """For each fold, ``function(*products of its selections, *its arguments)``."""


def by_fold(totals: Totals, folds: Any) -> dict[int, Totals]:
    found: dict[int, Totals] = {fold: {} for fold in folds}
    for (fold, name), total in totals.items():
        found[fold][name] = total.joined() if isinstance(total, Rows) else total
    return found


def apply_to_parts(
    function: Callable[..., T],
    sources: Sequence[Product],
    parts: Sequence[Selection | None],
    *args: Any,
) -> T:
    pairs = list(zip(map(id, sources), parts, strict=True))
    distinct = dict(zip(pairs, sources, strict=True))
    made = {pair: source.part(pair[1]) for pair, source in distinct.items()}
    return function(*(made[pair] for pair in pairs), *args)


class StreamedResponses:
    """Reads Y in blocks of whole columns. The last fold is that of all the samples."""

    def __init__(
        self, runner: Runner, Y: Table, folds: Sequence[Fold], seed: int, names: Sequence[str]
    ) -> None:
        self._runner, self._matrix, self._folds = runner, Y.values, folds
        self._n, m = Y.shape
        self.cleaner = Cleaner("Y", folds[-1], Y.missing)
        self._form = choose_form(self._n, m)
        self._seed = seed
        self._known: dict[_Pair, Product] = {}
        self._probes: dict[Selection, Floats] = {}
        self._survey(names)
        if self.survey.moments.gaps.any():
            self.cleaner = replace(self.cleaner, imputation=self._completion())
            self._survey(names)

    def sweep(
        self,
        label: str,
        step: blocks.Step,
        work: Mapping[int, Any],
        *args: Any,
        only: Mask | None = None,
    ) -> dict[int, Totals]:
        shared = [self._runner.share(value) for value in (self.cleaner, step, work, *args)]
        totals = self._runner.sweep_columns(
            label, self._matrix, blocks.run_step, *shared, only=only
        )
        return by_fold(totals, work)

    def summarise(
        self, label: str, function: Callable[..., T], requests: Mapping[int, Request]
    ) -> dict[int, T]:
        wanted = list(dict.fromkeys(each for chosen, _ in requests.values() for each in chosen))
        sources = self._sources(wanted)
        pairs = [(sources[each][0], f) for f, (chosen, _) in requests.items() for each in chosen]
        found = self._products(label, pairs)
        distinct = {id(product): product for product in found.values()}
        handles = {key: self._runner.share(product) for key, product in distinct.items()}
        calls = [
            (
                function,
                [handles[id(found[sources[each][0], f])] for each in chosen],
                [sources[each][1] for each in chosen],
                *args,
            )
            for f, (chosen, args) in requests.items()
        ]
        return dict(zip(requests, self._runner.map(label, apply_to_parts, calls), strict=True))

    def _sources(
        self, wanted: Sequence[Selection]
    ) -> dict[Selection, tuple[Selection, Selection | None]]:
        """Selections of few columns overlap, so they are cut from one fetch of them all."""
        most = max(PROBE_WIDTH, products.LARGEST_COLUMNS // self._n)
        few = [
            each
            for each in wanted
            if each.as_columns or ((each, None) not in self._known and len(each.columns) <= most)
        ]
        sources: dict[Selection, tuple[Selection, Selection | None]] = {
            each: (each, None) for each in wanted
        }
        if few:
            union = Selection(
                np.unique(np.concatenate([each.columns for each in few])), as_columns=True
            )
            for each in few:
                sources[each] = (
                    union,
                    Selection(union.columns.searchsorted(each.columns), each.weights),
                )
        return sources

    def split(self, splitting: Splitting) -> "StreamedResponses":
        """One of the independent copies of Y."""
        other = copy(self)
        other.cleaner = replace(self.cleaner, splitting=splitting)
        other._known, other._probes = {}, {}
        return other

    def _products(self, label: str, pairs: Sequence[_Pair]) -> dict[_Pair, Product]:
        """Each selection's product, as a fold may use it. Only approximations differ by fold."""
        found = dict(self._known)
        forms: dict[Selection, Form] = {
            each: "columns" if each.as_columns else choose_form(self._n, len(each.columns))
            for each, f in pairs
            if (each, f) not in found and (each, None) not in found
        }
        jobs = [
            (each, form, self._probes.get(each, self._random_probe()) if form == "probed" else None)
            for each, form in forms.items()
        ]
        probes = {}
        for (each, form, _), total in zip(jobs, self._multiply(label, jobs), strict=True):
            if form == "probed":
                probes[each] = np.linalg.qr(total)[0]
            else:
                found[each, None] = _product(total, form)
        # The last step sees only training rows, or V would learn from the held-out ones.
        own = {
            (each, f): self._folds[f].embed(self._folds[f].on_train(probes[each]))
            for each, f in pairs
            if each in probes and f is not None
        }
        images = self._multiply(
            label, [(each, "probed", probe) for (each, _), probe in own.items()]
        )
        for (pair, probe), image in zip(own.items(), images, strict=True):
            found[pair] = Product.from_probe(probe, image)
        self._known = {pair: found[pair] for pair in found if pair[0] in (self.given, self.unit)}
        return {pair: found.get(pair) or found[pair[0], None] for pair in pairs}

    def _multiply(
        self, label: str, jobs: Sequence[tuple[Selection, Form, Floats | None]]
    ) -> list[Floats]:
        only = np.zeros(self._matrix.shape[1], dtype=bool)
        for selection, _, _ in jobs:
            only[selection.columns] = True
        work = dict(enumerate(jobs))
        totals = self.sweep(label, blocks.products, work, only=only) if only.any() else {}
        return [totals.get(key, {}).get("product", np.zeros((0, self._n))) for key in work]

    def _random_probe(self) -> Floats:
        return np.random.default_rng(self._seed).standard_normal((self._n, PROBE_WIDTH))

    def _survey(self, names: Sequence[str]) -> None:
        n, m = self._matrix.shape
        *validation, everyone = self._folds
        job = Surveying(FoldSums(validation) if validation else None, self._form, names)
        if self._form == "probed":
            job = replace(
                job, probe=self._random_probe(), subsample=Subsample.draw(n, m, self._seed)
            )
        shared = [self._runner.share(value) for value in (self.cleaner, survey_block, job)]
        totals = self._runner.sweep_columns("Reading Y", self._matrix, blocks.run_step, *shared)
        for key in totals:
            if isinstance(totals[key], Rows):
                totals[key] = totals[key].joined()
        if (empty := totals["row gaps"] == m).any():
            raise EmptySamplesError(empty)
        coefficients, squares = totals["coefficients"].T, totals["squares"]
        moments = Moments(
            totals["mean"], everyone.to_basis @ coefficients, squares, totals["gaps"], n
        )
        train = np.vstack([totals["train"].T, squares]) if validation else squares[None]
        self.survey = Survey(moments, train, totals.get("null", np.zeros((2, 0))))
        self.given = Selection(np.arange(m))
        self.unit = Selection(self.given.columns, moments.inverse_deviations)
        self._known, self._probes = {}, {}
        for name in names:
            selection = self.given if name == "given" else self.unit
            if self._form == "probed":
                self._probes[selection] = np.linalg.qr(totals[name])[0]
            else:
                self._known[selection, None] = _product(totals[name], self._form)
        self.slack = self.sampled_noise = None
        if n * m > BLOCK_CELLS:
            stored = squares + np.square(coefficients).sum(axis=0)
            self.slack = np.where(moments.gaps, np.inf, shortcut_slack(squares, stored, n))
        if job.subsample is not None:
            self.sampled_noise = Subsample.noise_level(totals["subsample"], n, len(moments.varying))

    def _completion(self) -> Imputation:
        everyone, m = self._folds[-1], len(self.survey.moments.varying)
        pair = self.unit, len(self._folds) - 1
        vectors, values = self._products("Filling gaps", [pair])[pair].basis(everyone)
        sigma = 1.0 if self._form == "probed" else None
        count = count_components(values, everyone.n_free, m, sigma)
        return Imputation(everyone, vectors[:, :0], vectors[:, :count], values[:count])


def _product(total: Floats, form: Form) -> Product:
    return Product(total if form == "gram" else total.T, is_gram=form == "gram")
