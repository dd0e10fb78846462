"""Y read in blocks of whole columns, of which only Y Yᵀ and thin sums are kept."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.core import products
from dppflow.core.arrays import BLOCK_CELLS, Floats, Mask
from dppflow.core.columns import Cleaner
from dppflow.core.copies import CopyNoise
from dppflow.core.folds import Fold, FoldSums
from dppflow.core.imputation import Imputation, count_components
from dppflow.core.products import SKETCH_WIDTH, Form, Product, Selection, choose_form
from dppflow.core.projection import shortcut_slack
from dppflow.io.table import Table
from dppflow.routes import blocks
from dppflow.routes.responses import Responses, Source
from dppflow.routes.survey import Moments, Subsample, Survey, Surveying, survey_block
from dppflow.runners.serial import Handle, Runner
from dppflow.runners.totals import Totals

_Key = tuple[Selection, int | None]  # with a fold, or with None for any


class StreamedResponses(Responses):
    """Making one takes a pass. ``names`` are the products that this should form on the way."""

    empty_samples: Mask
    _known: dict[_Key, Handle]  # each a ``Product``

    def __init__(
        self, runner: Runner, Y: Table, folds: Sequence[Fold], seed: int, names: Sequence[str]
    ) -> None:
        super().__init__(runner, folds)
        self._matrix, self._seed, self._names = Y.values, seed, names
        self._n = Y.shape[0]
        self._cleaner = Cleaner("Y", folds[-1], Y.missing)
        self._form = choose_form(*Y.shape)
        self.exact_by_sample = self._form != "nystrom"
        self._read()

    def impute(self, predictors: Floats) -> None:
        """From now on, impute from Y's components and these predictors. Two more passes."""
        full, m = self.folds[-1], len(self.survey.moments.varying)
        vectors, values = self.components(len(self.folds) - 1, self.unit)
        count = count_components(values, full.n_free, m, 1.0 if self._form == "nystrom" else None)
        imputation = Imputation(full, predictors, vectors[:, :count], values[:count])
        self._cleaner = replace(self._cleaner, imputation=imputation)
        self._read()

    def with_noise(self, noise: CopyNoise) -> Responses:
        """One of the independent copies of Y."""
        other = copy(self)
        other._cleaner = replace(self._cleaner, copy_noise=noise)
        other._known, other._probes, other._slack = {}, {}, None
        return other

    def noise_levels(self) -> list[float]:
        """A sketch has too few singular values, so a random submatrix stands in for all folds."""
        if self._sampled_noise is None:
            return super().noise_levels()
        return [self._sampled_noise] * len(self.folds)

    def squares(self, fold: int) -> Floats:
        if self._cleaner.copy_noise is None:
            return super().squares(fold)
        return self._sweep("Screening", blocks.squares, {fold: self.folds[fold]})[fold].joined()

    def _shortcut_slack(self) -> Floats | None:
        return self._slack

    def _sweep(
        self,
        label: str,
        step: blocks.Step,
        work: Any,
        *args: Any,
        only: Mask | None = None,
        leave: Collection[Hashable] = (),
        handles: Sequence[Handle] = (),
    ) -> Totals:
        """``handles`` are the step's last arguments."""
        if only is not None and not only.any():
            return self._runner.left({}, leave)
        shared = [self._runner.share(value) for value in (self._cleaner, step, work, *args)]
        return self._runner.sweep_columns(
            label, self._matrix, blocks.run_step, *shared, *handles, only=only, leave=leave
        )

    def _products(
        self, label: str, wanted: Mapping[int, Sequence[Selection]], as_columns: bool = False
    ) -> dict[int, list[Source]]:
        cuts, union = self._cuts(
            [each for chosen in wanted.values() for each in chosen], as_columns
        )
        keys = [(cuts[each][0], f) for f, chosen in wanted.items() for each in chosen]
        found = self._form_products(label, keys, union)
        return {
            f: [(found[cuts[each][0], f], cuts[each][1]) for each in chosen]
            for f, chosen in wanted.items()
        }

    def _cuts(
        self, wanted: Sequence[Selection], as_columns: bool
    ) -> tuple[dict[Selection, tuple[Selection, Selection | None]], Selection | None]:
        """Selections of few columns overlap, so they are cut from one fetch of their union."""
        cheap_gram = self._n <= products.LARGEST_GRAM
        cells = max(BLOCK_CELLS, self._n**2) if cheap_gram else products.LARGEST_COLUMNS
        most = max(SKETCH_WIDTH, min(cells, products.LARGEST_COLUMNS) // self._n)
        cuts: dict[Selection, tuple[Selection, Selection | None]] = {
            each: (each, None) for each in wanted
        }
        if as_columns:
            known = self._known if self._form == "columns" else {}
            few = [each for each in cuts if (each, None) not in known]
        else:
            unknown = [each for each in cuts if (each, None) not in self._known]
            few = [each for each in unknown if len(each.columns) <= most]
        if not few:
            return cuts, None
        union = Selection(np.unique(np.concatenate([each.columns for each in few])))
        for each in few:
            cuts[each] = union, Selection(union.columns.searchsorted(each.columns), each.weights)
        return cuts, union

    def _form_products(
        self, label: str, keys: Sequence[tuple[Selection, int]], union: Selection | None
    ) -> dict[_Key, Handle]:
        """Each selection's product, as a fold may use it. Only sketches differ by fold."""
        found, keep = dict(self._known), self._runner.keep
        forms: dict[Selection, Form] = {
            each: "columns" if each is union else choose_form(self._n, len(each.columns))
            for each, f in keys
            if (each, f) not in found and (each, None) not in found
        }
        random = keep(_random_probe, self._n, self._seed) if "nystrom" in forms.values() else None
        jobs = [
            (each, form, self._probes.get(each, random) if form == "nystrom" else None)
            for each, form in forms.items()
        ]
        probes = {}
        for (each, form, _), total in zip(jobs, self._multiply(label, jobs), strict=True):
            if form == "nystrom":
                probes[each] = keep(_orthonormal, total)
            else:
                found[each, None] = keep(_product, total, form, self._n)
        own = {
            (each, f): keep(_on_training_rows, probes[each], self.folds[f])
            for each, f in keys
            if each in probes
        }
        images = self._multiply(label, [(key[0], "nystrom", probe) for key, probe in own.items()])
        for (key, probe), image in zip(own.items(), images, strict=True):
            found[key] = keep(Product.nystrom, probe, image)
        self._known = {key: found[key] for key in found if key[0] in (self.given, self.unit)}
        return {key: found[key if key in found else (key[0], None)] for key in keys}

    def _multiply(self, label: str, jobs: Sequence[tuple[Selection, Form, Handle]]) -> list[Handle]:
        """Each job is a selection, the form of its product and, for a sketch, the probe."""
        wanted, probes, keys = [job[:2] for job in jobs], [job[2] for job in jobs], range(len(jobs))
        only = self._covering([selection for selection, _ in wanted])
        totals = self._sweep(
            label, blocks.products, wanted, only=only, handles=[probes], leave=keys
        )
        return [totals[key] for key in keys]

    def _read(self) -> None:
        n, m = self._matrix.shape
        *validation, full = self.folds
        job = Surveying(FoldSums(validation) if validation else None, self._form, self._names)
        if self._form == "nystrom":
            subsample = Subsample.draw(n, m, self._seed)
            job = replace(job, probe=_random_probe(n, self._seed), subsample=subsample)
        totals = self._sweep("Reading Y", survey_block, job, leave=self._names)
        self.empty_samples = totals["missing by row"] == m
        moments = Moments.from_totals(totals, full)
        squares = [totals.pop(("train", f)).joined() for f in range(len(validation))]
        null_errors = totals.get("null", np.zeros((2, 0))).copy()  # a view would keep the rest
        self._adopt(Survey(moments, [*squares, moments.squares], null_errors))
        self._known = {}
        self._probes: dict[Selection, Handle] = {}
        for name in self._names:
            selection = self.given if name == "given" else self.unit
            if self._form == "nystrom":
                self._probes[selection] = self._runner.keep(_orthonormal, totals[name])
            else:
                self._known[selection, None] = self._runner.keep(
                    _product, totals[name], self._form, n
                )
        self._slack = self._sampled_noise = None
        if n * m > BLOCK_CELLS and "stored squares" in totals:
            slack = shortcut_slack(moments.squares, totals["stored squares"].joined(), n)
            self._slack = np.where(moments.n_missing, np.inf, slack)
        if job.subsample is not None:
            sample = totals["subsample"].joined()
            self._sampled_noise = Subsample.noise_level(sample, n, len(moments.varying))


def _random_probe(n: int, seed: int) -> Floats:
    return np.random.default_rng(seed).standard_normal((n, SKETCH_WIDTH))


def _orthonormal(image: Floats) -> Floats:
    return np.linalg.qr(image)[0]


def _on_training_rows(probe: Floats, fold: Fold) -> Floats:
    """A sketch's last step sees only training rows, or V would learn from the held-out ones."""
    return fold.embed(fold.on_train(probe))


def _product(total: Any, form: Form, n: int) -> Product:
    if form == "gram":
        return Product(total, is_gram=True)
    return Product(np.zeros((n, 0)) if total is None else total.joined().T, is_gram=False)
