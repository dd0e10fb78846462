"""The default's choice among its candidates, the empty model included."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import special

from dppflow.core.arrays import Floats
from dppflow.core.candidates import Candidate
from dppflow.core.estimate import Estimate
from dppflow.core.wording import counted
from dppflow.methods.auto import tuning
from dppflow.methods.auto.loci import Loci
from dppflow.methods.auto.recipe import LOCI
from dppflow.methods.permutation import permutation_p_value
from dppflow.methods.single_pairs import PLAIN
from dppflow.routes.data import FoldedData

_WORSE = "no low-rank candidate predicts better than the mean in cross-validation"


class Choice:
    """A ``trusted`` refit is kept whatever the folds and the tests say."""

    def __init__(self, data: FoldedData, loci: Loci, trusted: bool) -> None:
        self._data, self._loci, self._trusted = data, loci, trusted
        self._errors = data.null_errors(standardised=True)
        self._linked = True
        self.allows_dense = True
        self.notes: list[str] = []

    def test_dense(self, given: Floats | None) -> None:
        """Leave only the refit and the loci, unless Y's components show a link beyond ``given``.

        Under hidden factors, a lasso or a ridge can gain by luck as much as the loci explain.
        """
        self.allows_dense = permutation_p_value(self._data, 199, given) <= tuning.LEVEL

    def preferred(self, candidates: Collection[Candidate]) -> Candidate:
        """The best, unless the refit or the loci beat the mean and are hardly behind it."""
        if self._trusted:
            return next(each for each in candidates if each.refit)
        best = max(candidates, key=lambda each: each.gain)
        sparse = [each for each in candidates if each.refit or each.screening == LOCI.screening]
        if not self.allows_dense:
            return max(sparse, key=lambda each: each.gain)
        close = [each for each in sparse if self._errors.is_close(each, best, tuning.MARGIN)]
        least = max(best.gain - tuning.MATERIAL * (self._errors.null.sum() - best.gain), 0.0)
        return max((a for a in close if a.gain > least), key=lambda each: each.gain, default=best)

    def make(self, candidates: Sequence[Candidate], one_se: bool, *, mapped: bool) -> Candidate:
        """The first candidate is the empty model. ``mapped`` says that the pairs are at hand."""
        empty, *others = candidates
        best = self.preferred(others)
        p = self._p_value(max(others, key=lambda each: each.gain), mapped)
        self._linked = p <= tuning.LEVEL
        kept = self._trusted or (self._linked and best.gain > 0)
        chosen = self._errors.within_one_se(candidates, best) if one_se else best
        if not kept:
            self.notes.append(f"The model is empty: {self._doubt(best, p)}.")
        elif chosen is empty:
            self.notes.append(
                "The model is empty: the mean predicts within one standard error of the best "
                "candidate."
            )
        elif not (self._linked and best.gain > 0):
            self.notes.append(f"The model is in doubt: {self._doubt(best, p)}.")
        return chosen if kept else empty

    def left_out(self, estimate: Estimate) -> list[str]:
        """Counts the responses whose strongest predictor explains over twice what the fit does."""
        if not self._linked or (pairs := self._loci.pairs) is None or not pairs.plain:
            return []
        fitted = np.square(estimate.V) @ np.square(estimate.strength)
        count = np.count_nonzero((pairs.p_values <= 0.05) & (pairs.explained > 2 * fitted))
        note = (
            "A low-rank model leaves out strong effects of single predictors on "
            f"{counted(int(count), 'response')}. DPPMap, or dppflow map, finds and fits them."
        )
        return [note] if count else []

    def _p_value(self, best: Candidate, mapped: bool) -> float:
        """For "X explains nothing". The cheaper evidence is asked first, in case it is plain."""
        data, error, folds = self._data, self._errors.margin(best.gains), len(best.gains)
        if error > 0 and special.stdtr(folds - 1, -best.gain / error) <= PLAIN:
            return PLAIN
        if mapped and self._plain_pairs():
            return PLAIN
        p = permutation_p_value(data, 999)
        return PLAIN if p > tuning.LEVEL and self._plain_pairs() else p

    def _plain_pairs(self) -> bool:
        return (pairs := self._loci.pairs) is not None and pairs.plain

    def _doubt(self, best: Candidate, p: float) -> str:
        if self._linked:
            return f"X and Y are linked (p = {p:.2g}), but {_WORSE}"
        r2 = best.gain / self._errors.null.sum()
        luck = f"the cross-validated R², {r2:.2g}, could be luck" if r2 > 0 else _WORSE
        unseen = ". It can miss effects on single responses, for which DPPMap is made"
        return (
            f"{luck}, and a permutation test finds no clear link between X and Y (p = {p:.2g})"
            + unseen * (self._loci.pairs is None)
        )
