"""The default's choice among its candidates."""

from collections.abc import Collection
from dataclasses import dataclass

from dppflow.core.candidates import Candidate, NullErrors
from dppflow.methods.auto import tuning
from dppflow.methods.auto.recipe import LOCI


@dataclass(frozen=True)
class Choice:
    errors: NullErrors
    trusted: bool = False  # the refit is kept, whatever the folds and the tests say
    allows_dense: bool = True  # if not, only the refit and the loci may win

    def preferred(self, candidates: Collection[Candidate]) -> Candidate:
        """The best, unless the refit or the loci beat the mean and are hardly behind it."""
        if self.trusted:
            return next(each for each in candidates if each.refit)
        sparse = [each for each in candidates if each.refit or each.screening == LOCI.screening]
        return self.favouring(sparse, candidates if self.allows_dense else sparse)

    def favouring(
        self, favoured: Collection[Candidate], candidates: Collection[Candidate]
    ) -> Candidate:
        """The best candidate, unless a favoured one beats the mean and is hardly behind it."""
        best = max(candidates, key=lambda each: each.gain)
        close = [each for each in favoured if self.errors.is_close(each, best, tuning.MARGIN)]
        least = max(best.gain - tuning.MATERIAL * (self.errors.null.sum() - best.gain), 0.0)
        return max((a for a in close if a.gain > least), key=lambda each: each.gain, default=best)
