"""The default's choice among its candidates, the empty model included."""

from collections.abc import Sequence
from functools import cached_property

from scipy import special

from dppflow.core import spectrum
from dppflow.core.arrays import Floats
from dppflow.core.folds import Fold
from dppflow.core.moderation import moderated_noise
from dppflow.core.products import Product
from dppflow.core.validation import Candidate
from dppflow.methods.permutation import p_value
from dppflow.routes import blocks
from dppflow.routes.study import Study

_CLEAR_LEVEL = 0.002  # of a test that needs no second opinion
_FOLD_LEVEL, _PERMUTATION_LEVEL = 0.1, 0.05  # of the two tests where they agree
_SMALL = 2**21  # cells of X and Y, up to which permutations cost little
_CLEAR_SPIKE = 1.05  # times the largest singular value of noise
_REFIT_MARGINS = (1.0, 3.0)  # standard errors; the second where Y looks like the paper's model


class Choice:
    """The first candidate is the empty model, and only the last may be a refit."""

    def __init__(self, study: Study, candidates: Sequence[Candidate]) -> None:
        self._study, self._candidates = study, candidates
        self.scoring = study.scoring(standardised=True)

    def make(self, one_se: bool) -> Candidate:
        empty, refit = self._candidates[0], self._candidates[-1]
        others = [each for each in self._candidates if each.rank]
        best = max(others, key=lambda each: each.gain)
        reason = self._no_evidence(best)
        if refit.refit and refit.rank and self._is_close(refit, best):
            best = refit
        chosen = self.scoring.within_one_se([empty, *others], best) if one_se else best
        if reason is None and chosen is empty:
            reason = "the mean predicts within one standard error of the best candidate"
        if reason is None:
            return chosen
        self._study.notes.append(f"The model is empty: {reason}.")
        return empty

    def _is_close(self, refit: Candidate, best: Candidate) -> bool:
        """The refit is one candidate against the best of many, so it wins a close contest."""
        behind, error = best.gain - refit.gain, self.scoring.margin(best.gains - refit.gains)
        near, far = (count * error for count in _REFIT_MARGINS)
        return refit.gain > 0 and (behind <= near or (behind <= far and self._fits_the_model))

    def _no_evidence(self, best: Candidate) -> str | None:
        """The best of many candidates often beats the mean by luck, so a gain must be clear."""
        if best.gain <= 0:
            return "in cross-validation, no candidate predicts better than the mean"
        study, error, folds = self._study, self.scoring.margin(best.gains), len(best.gains)
        between_folds = special.stdtr(folds - 1, -best.gain / error) if error > 0 else _FOLD_LEVEL
        if between_folds <= _CLEAR_LEVEL:
            return None
        small = study.folds[-1].n_train * (study.p + study.m) <= _SMALL
        count = 999 if small else 199
        p = p_value(study.problem, study.reader, n_permutations=count, seed=study.preparation.seed)
        if p <= (_PERMUTATION_LEVEL if between_folds <= _FOLD_LEVEL else _CLEAR_LEVEL):
            return None
        doubt = (
            f"the best cross-validated R², {best.gain / self.scoring.null.sum():.2g}, could be "
            f"luck, and a permutation test finds no clear link between X and Y (p = {p:.2g})"
        )
        if not self._fits_the_model:
            return doubt
        study.notes.append(
            f"Some responses share a strong component, but that X explains it is in doubt: {doubt}."
        )
        return None

    @cached_property
    def _fits_the_model(self) -> bool:
        """Whether a minority of the responses are larger than the rest and share components.

        The paper's model predicts this, and independent noise does not give it in any units.
        """
        if not any(each.screening == "norm" for each in self._candidates):
            return False
        study, f, fold = self._study, self._study.everyone, self._study.folds[-1]
        request = [study.Y.unit], (fold, study.m)
        U = study.Y.summarise("Finding components", _spikes, {f: request})[f]
        if not 0 < U.shape[1] <= fold.n_free - 2:
            return False
        energy = study.Y.sweep("Screening", blocks.energies, {f: U})[f]["energy"]
        noise = moderated_noise(study.Y.survey.squares[f], energy, U.shape[1], fold.n_free)
        return 0 < len(noise.passed) <= 0.6 * study.m


def _spikes(product: Product, fold: Fold, m: int) -> Floats:
    vectors, values = product.basis(fold)
    return fold.embed(vectors[:, : spectrum.count_spikes(values, fold.n_free, m, _CLEAR_SPIKE)])
