"""The default's choice among its candidates, the empty model included."""

from collections.abc import Sequence
from functools import cached_property

from scipy import special

from dppflow.core import spectrum
from dppflow.core.candidates import Candidate
from dppflow.core.noise import moderated_noise
from dppflow.methods.auto import tuning
from dppflow.methods.permutation import permute
from dppflow.routes.data import FoldedData


class Choice:
    def __init__(self, data: FoldedData, candidates: Sequence[Candidate]) -> None:
        self._data, self._candidates = data, candidates
        self._errors = data.null_errors(standardised=True)
        self.notes: list[str] = []

    def make(self, one_se: bool) -> Candidate:
        empty, *others = self._candidates
        best = max(others, key=lambda each: each.gain)
        reason = self._no_evidence(best)
        for refit in others:
            if refit.refit and self._is_close(refit, best):
                best = refit
        chosen = self._errors.within_one_se([empty, *others], best) if one_se else best
        if reason is None and chosen is empty:
            reason = "the mean predicts within one standard error of the best candidate"
        if reason is None:
            return chosen
        self.notes.append(f"The model is empty: {reason}.")
        return empty

    def _is_close(self, refit: Candidate, best: Candidate) -> bool:
        behind, error = best.gain - refit.gain, self._errors.margin(best.gains - refit.gains)
        near, far = tuning.REFIT_MARGIN * error, tuning.FAR_MARGIN * error
        return refit.gain > 0 and (behind <= near or (behind <= far and self._fits_the_model))

    def _no_evidence(self, best: Candidate) -> str | None:
        if best.gain <= 0:
            return "in cross-validation, no candidate predicts better than the mean"
        data, error, folds = self._data, self._errors.margin(best.gains), len(best.gains)
        if error > 0 and special.stdtr(folds - 1, -best.gain / error) <= tuning.CLEAR_LEVEL:
            return None
        p = permute(data.reader, data.problem, 999, data.preprocessing.seed)[1]
        if p <= tuning.LEVEL:
            return None
        doubt = (
            f"the best cross-validated R², {best.gain / self._errors.null.sum():.2g}, could be "
            f"luck, and a permutation test finds no clear link between X and Y (p = {p:.2g})"
        )
        if not self._fits_the_model:
            return doubt
        self.notes.append(
            f"Some responses share a strong component, but that X explains it is in doubt: {doubt}."
        )
        return None

    @cached_property
    def _fits_the_model(self) -> bool:
        if not tuning.WAIVER or not any(each.screening == "norm" for each in self._candidates):
            return False
        data, f, fold = self._data, self._data.full, self._data.folds[-1]
        vectors, values = data.Y.components(f, data.Y.unit)
        U = vectors[:, : spectrum.count_spikes(values, fold.n_free, data.m, tuning.CLEAR_SPIKE)]
        if not 0 < U.shape[1] <= fold.n_free - 2:
            return False
        energy = data.Y.energies({f: fold.embed(U)})[f]
        noise = moderated_noise(data.Y.squares(f), energy, U.shape[1], fold.n_free, 0)
        return 0 < noise.n_passed <= 0.6 * data.m
