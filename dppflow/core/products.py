"""Y Yᵀ for some of Y's columns, in whichever form is smallest."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dppflow.core import spectrum
from dppflow.core.arrays import Floats, Indices
from dppflow.core.folds import Fold

Form = Literal["columns", "gram", "nystrom"]

LARGEST_GRAM = 2048  # samples
LARGEST_COLUMNS = 2**23  # cells
SKETCH_WIDTH = 64


def choose_form(n: int, width: int) -> Form:
    """How to hold the product of ``width`` columns. Only "nystrom" is an approximation."""
    if width <= min(n, max(SKETCH_WIDTH, LARGEST_COLUMNS // n)):
        return "columns"
    return "gram" if n <= LARGEST_GRAM else "nystrom"


@dataclass(frozen=True, eq=False)
class Selection:
    """Some of Y's columns, in order, each multiplied by its weight."""

    columns: Indices
    weights: Floats | None = None

    @property
    def scale(self) -> Floats:
        """The unit in which each is taken."""
        return np.ones(len(self.columns)) if self.weights is None else 1 / self.weights

    def within(self, block: slice) -> tuple[Indices, Floats | None]:
        """Those in a block, by their positions there."""
        part = slice(*np.searchsorted(self.columns, [block.start, block.stop]))
        weights = None if self.weights is None else self.weights[part]
        return self.columns[part] - block.start, weights


@dataclass(frozen=True)
class Product:
    """G = Y Yᵀ over all rows: G itself, or any matrix L with L Lᵀ = G."""

    values: Floats
    is_gram: bool
    is_sketch: bool = False  # L Lᵀ only approximates G

    @classmethod
    def nystrom(cls, probe: Floats, image: Floats) -> "Product":
        """The Nyström approximation of G from ``image = G @ probe``."""
        vectors, values = spectrum.gram_basis(probe.T @ image)
        return cls(image @ (vectors / values), is_gram=False, is_sketch=True)

    def part(self, selection: Selection | None) -> "Product":
        """Where the values are columns of Y: the product of a selection of them."""
        if selection is None:
            return self
        whole = len(selection.columns) == self.values.shape[1]
        columns = self.values if whole else self.values[:, selection.columns]
        if selection.weights is not None:
            columns = np.multiply(columns, selection.weights, out=None if whole else columns)
        return Product(columns, is_gram=False)

    def times(self, M: Floats) -> Floats:
        return self.values @ M if self.is_gram else self.values @ (self.values.T @ M)

    def _on_train(self, fold: Fold, within: Floats | None = None) -> Floats:
        def project(M: Floats) -> Floats:
            return fold.on_train(M) if within is None else within.T @ fold.on_train(M)

        return project(project(self.values).T) if self.is_gram else project(self.values)

    def basis(self, fold: Fold) -> tuple[Floats, Floats]:
        """The left singular vectors and singular values of the adjusted training rows of Y."""
        find = spectrum.gram_basis if self.is_gram else spectrum.basis
        vectors, values = find(self._on_train(fold))
        return vectors[:, : fold.n_free], values[: fold.n_free]

    def singular_values(self, fold: Fold, within: Floats | None = None) -> Floats:
        """Those of the adjusted training rows, after projecting on the orthonormal ``within``."""
        find = spectrum.gram_singular_values if self.is_gram else spectrum.singular_values
        return find(self._on_train(fold, within))[: fold.n_free]

    def dual_within(self, fold: Fold, A: Floats, rank: int) -> Floats:
        """D such that Yᵀ D is the leading right singular vectors of the training rows' Aᵀ Y."""
        if self.is_sketch:  # which knows nothing of Y outside its own range
            known = self.basis(fold)[0]
            A = known @ (known.T @ A)
        find = spectrum.gram_basis if self.is_gram else spectrum.basis
        vectors, values = find(self._on_train(fold, A))
        return fold.embed(A @ (vectors[:, :rank] / values[:rank]))

    def leading_scores(self, fold: Fold, rank: int) -> Floats:
        """Y V on all rows, V being the leading right singular vectors of the training rows."""
        vectors, values = self.basis(fold)
        return fold.adjust(self.times(fold.embed(vectors[:, :rank] / values[:rank])))
