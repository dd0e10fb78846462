"""What an estimate F Vᵀ gains on held-out rows when only its leading components are kept."""

from dataclasses import dataclass

import numpy as np

from dppflow.core import spectrum
from dppflow.core.arrays import Floats, Indices
from dppflow.core.folds import Fold


@dataclass(frozen=True)
class LoadingSums:
    """All that is needed of V. The sums of disjoint sets of responses add up."""

    gram: Floats  # Vᵀ V, in the units of the fit
    metric: Floats  # Vᵀ V, in the units of the error
    cross: Floats  # Fᵀ Y V on the held-out rows, in the units of the error

    @classmethod
    def of(cls, V: Floats, products: Floats, to_error: Floats) -> "LoadingSums":
        """From V and the held-out Yᵀ F, in units that ``to_error`` turns into the error's."""
        weighted = V * np.square(to_error)[:, None]
        return cls(V.T @ V, V.T @ weighted, products.T @ weighted)

    def __add__(self, other: "LoadingSums") -> "LoadingSums":
        return LoadingSums(
            self.gram + other.gram, self.metric + other.metric, self.cross + other.cross
        )

    def gain(self, held_out: Floats) -> float:
        """‖Y‖² − ‖Y − F Vᵀ‖², given the held-out rows of F."""
        return float(2 * np.trace(self.cross) - np.vdot(held_out.T @ held_out, self.metric))


def truncated_gains(scores: Floats, sums: LoadingSums, fold: Fold) -> Floats:
    """For each rank from 1, with the components of ``canonical_factors`` on the training rows."""
    axes, sizes = spectrum.gram_basis(sums.gram)
    turn = spectrum.leading(scores[fold.train] @ (axes * sizes), len(sizes))
    left, right = axes * sizes @ turn, axes / sizes @ turn  # F Vᵀ = (F left) (V right)ᵀ
    matched = np.sum(left * (sums.cross @ right), axis=0)
    return cumulative_gains(scores[fold.test] @ left, matched, right.T @ sums.metric @ right)


def cumulative_gains(held_out: Floats, matched: Floats, metric: Floats) -> Floats:
    """Of the first 1, 2, … columns of F and V, from F, the diagonal of Fᵀ Y V, and Vᵀ V."""
    squares = (held_out.T @ held_out * metric).cumsum(axis=0).cumsum(axis=1).diagonal()
    return 2 * matched.cumsum() - squares


def at_ranks(gains: Floats, ranks: Indices) -> Floats:
    """Gains by rank, read at these ranks. Beyond its own rank, a fit is kept whole."""
    return np.append(0.0, gains)[np.minimum(ranks, len(gains))]
