"""The default's choice among its candidates, the empty model included."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from dppflow.core import spectrum
from dppflow.core.candidates import Candidate
from dppflow.core.estimate import Estimate
from dppflow.core.noise import moderated_noise
from dppflow.core.wording import counted
from dppflow.methods.auto import tuning
from dppflow.methods.auto.loci import Loci
from dppflow.methods.auto.recipe import LOCI
from dppflow.methods.permutation import permute
from dppflow.methods.single_pairs import PLAIN
from dppflow.routes.data import FoldedData


class Choice:
    def __init__(self, data: FoldedData, loci: Loci) -> None:
        self._data, self._loci = data, loci
        self._errors = data.null_errors(standardised=True)
        self._unlinked = False
        self.notes: list[str] = []

    def make(self, candidates: Sequence[Candidate], one_se: bool) -> Candidate:
        self._candidates = candidates
        empty, *others = candidates
        best = max(others, key=lambda each: each.gain)
        reason = self._no_evidence(best)
        sparse = [each for each in others if each.refit or each.screening == LOCI.screening]
        close = [each for each in sparse if self.is_close(each, others)]
        best = max(close or others, key=lambda each: each.gain)
        chosen = self._errors.within_one_se(candidates, best) if one_se else best
        if reason is None and chosen is empty:
            reason = "the mean predicts within one standard error of the best candidate"
        if reason is None:
            return chosen
        self.notes.append(f"The model is empty: {reason}.")
        return empty

    def is_close(self, sparse: Candidate, candidates: Sequence[Candidate]) -> bool:
        """Whether it beats the mean, and is not clearly behind the best."""
        self._candidates = candidates
        best = max(candidates, key=lambda each: each.gain)
        behind, error = best.gain - sparse.gain, self._errors.margin(best.gains - sparse.gains)
        near, far = tuning.REFIT_MARGIN * error, tuning.FAR_MARGIN * error
        return sparse.gain > 0 and (behind <= near or (behind <= far and self._fits_the_model))

    def left_out(self, estimate: Estimate) -> list[str]:
        """Counts the responses whose strongest predictor explains over twice what the fit does."""
        pairs = self._loci.pairs
        if self._unlinked or pairs is None or not pairs.plain:
            return []
        fitted = np.square(estimate.V) @ np.square(estimate.strength)
        count = np.count_nonzero((pairs.p_values <= 0.05) & (pairs.explained > 2 * fitted))
        if not count:
            return []
        return [
            f"A low-rank model leaves out strong effects of single predictors on "
            f"{counted(int(count), 'response')}. DPPMap, or dppflow map, finds and fits them."
        ]

    def _no_evidence(self, best: Candidate) -> str | None:
        error, folds = self._errors.margin(best.gains), len(best.gains)
        if error > 0 and special.stdtr(folds - 1, -best.gain / error) <= tuning.CLEAR_LEVEL:
            return None
        data, pairs = self._data, self._loci.pairs
        if pairs is not None and pairs.plain:
            p = PLAIN
        else:
            p = permute(data.reader, data.problem, 999, data.preprocessing.seed, pairs=False)[1]
        worse = "no low-rank candidate predicts better than the mean in cross-validation"
        if p <= tuning.LEVEL:
            return None if best.gain > 0 else f"X and Y are linked (p ≤ {p:.2g}), but {worse}"
        r2 = best.gain / self._errors.null.sum()
        doubt = (
            f"{f'the best cross-validated R², {r2:.2g}, could be luck' if r2 > 0 else worse}, and "
            f"a permutation test finds no clear link between X and Y (p = {p:.2g})"
        )
        self._unlinked = True
        if pairs is None:
            doubt += ". It can miss effects on single responses, for which DPPMap is made"
        if r2 <= 0 or not self._fits_the_model:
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
