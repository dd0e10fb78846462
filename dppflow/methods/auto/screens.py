"""The default's ways to screen the responses. Each fold decides for itself."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from dppflow.core import screening, spectrum
from dppflow.core.arrays import Floats
from dppflow.core.noise import Noise, moderated_noise
from dppflow.core.products import Selection
from dppflow.methods.auto import tuning
from dppflow.routes.data import FoldedData


def by_norm(data: FoldedData, alpha: float) -> list[Selection]:
    """The paper's step 1, in the given units. A fold in which no response passes keeps them all.

    σ is such that the quietest quarter of the responses could be pure noise.
    """
    selections, varying = [], data.Y.survey.moments.squares > 0
    for f, fold in enumerate(data.folds):
        squares = data.Y.squares(f)
        sigma = np.sqrt(
            np.quantile(squares[varying], 0.25, overwrite_input=True) / chdtri(fold.n_free, 0.75)
        )
        threshold = screening.norm_threshold(sigma, fold.n, data.p, data.m, alpha)
        strong = np.flatnonzero((squares >= threshold) & (squares > 0))
        selections.append(Selection(strong) if len(strong) else data.Y.unit)
    return selections


def find_noise(data: FoldedData, fitted: Sequence[Floats]) -> list[Noise]:
    """Each fold's noise levels and discoveries, given its pilot's X B: one pass over Y.

    A pilot of high rank gives only its leading directions, to leave residuals for the noise.
    """
    bases = {
        f: fold.embed(spectrum.basis(F[fold.train])[0][:, : fold.n_free // 3])
        for f, (fold, F) in enumerate(zip(data.folds, fitted, strict=True))
    }
    energies = data.Y.energies(bases)
    return [
        moderated_noise(
            data.Y.squares(f),
            next(energies),
            U.shape[1],
            data.folds[f].n_free,
            tuning.REFIT_RESPONSES,
        )
        for f, U in bases.items()
    ]


def by_projection(noise: Sequence[Noise]) -> list[Selection]:
    """The responses that the pilot's components explain, in units of their noise."""
    return [each.selection(slice(each.n_passed)) for each in noise]
