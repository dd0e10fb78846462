"""From markers as they are stored to centred numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dppflow.core.arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Coding:
    """Centres a block of X, samples × markers, given its columns. A missing call gets the mean."""

    missing: int | None
    mean: Floats
    incomplete: Mask
    leverage: Floats  # the largest share of a marker's variance that one sample has

    def take(self, columns: Indices) -> "Coding":
        return Coding(
            self.missing, self.mean[columns], self.incomplete[columns], self.leverage[columns]
        )

    def centred(
        self, block: NDArray[Any], columns: Indices | slice, dtype: type = np.float64
    ) -> NDArray[Any]:
        exact = dtype if block.dtype.itemsize <= 2 else np.float64  # an offset may be large
        values: NDArray[Any] = block.astype(exact)
        values -= self.mean[columns].astype(exact)
        if (gaps := self.gaps(block, columns)) is not None:
            np.copyto(values, 0, where=gaps)
        return values.astype(dtype, copy=False)

    def gaps(self, block: NDArray[Any], columns: Indices | slice) -> Mask | None:
        """Where calls are missing, if any are."""
        if not self.incomplete[columns].any():
            return None
        return np.isnan(block) if self.missing is None else block == self.missing
