"""A variant is a range of columns: a dose or founders, then dominance, then interactions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Mask


@dataclass(frozen=True)
class Terms:
    """What is tested of each variant. The default is one additive dose."""

    width: int = 1  # stored columns of a variant: its founders, whose probabilities add up to one
    dominance: tuple[float, float] | None = None  # the doses of the two homozygotes
    contexts: Floats | None = None  # samples × a number, or × indicators of all levels but one

    @property
    def names(self) -> tuple[str, ...]:
        """The term that each of ``columns`` belongs to."""
        main = ("additive",) if self.width == 1 else ("founders",) * (self.width - 1)
        contexts = 0 if self.contexts is None else self.contexts.shape[1]
        dominance = () if self.dominance is None else ("dominance",)
        return main + dominance + ("interaction",) * (len(main) * contexts)

    @property
    def tests(self) -> tuple[str, ...]:
        """The terms, each once."""
        return tuple(dict.fromkeys(self.names))

    def columns(
        self, centred: NDArray[Any], mean: Floats, gaps: Mask | None = None
    ) -> list[NDArray[Any]]:
        """From the centred stored columns of whole variants, arrays of samples × variants.

        The last founder is left out, as the others imply it. Dominance is 1 for a heterozygote and
        0 for a homozygote, and its mean where ``gaps`` marks a missing call; it is not centred.
        """
        main = [centred]
        if self.width > 1:
            main = [np.asfortranarray(centred[:, at :: self.width]) for at in range(self.width - 1)]
        columns = list(main)
        if self.dominance is not None:
            low, high = self.dominance
            middle = ((low + high) / 2 - mean).astype(centred.dtype)
            hybrid = 1 - np.abs(centred - middle) * (2 / (high - low))
            hybrid[hybrid < 1e-6] = 0  # a homozygote's rounding
            if gaps is not None:
                hybrid[gaps] = 0
                hybrid += gaps * (hybrid.sum(axis=0) / np.maximum((~gaps).sum(axis=0), 1))
            columns.append(hybrid)
        if self.contexts is not None:
            contexts = self.contexts.astype(centred.dtype).T
            columns += [each * context[:, None] for context in contexts for each in main]
        return columns
