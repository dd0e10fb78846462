"""Fresh noise that turns one Y into four independent copies."""

from dataclasses import dataclass

import numpy as np

from dppflow.core.arrays import Floats, Indices

_TILE = 16  # columns drawn from one seed


@dataclass(frozen=True)
class CopyNoise:
    """Copy ``index`` is Y ± Z1 ± Z2, with variances σ² and 2σ². No chunking changes the draws."""

    seed: int
    sigma: float
    index: int

    def noise(self, n: int, columns: Indices) -> Floats:
        signs = np.array([(-1) ** (self.index // 2), (-1) ** self.index * np.sqrt(2)])
        noise = np.empty((n, len(columns)))
        tiles, places = np.divmod(columns, _TILE)
        for tile in np.unique(tiles):
            draws = np.random.default_rng([self.seed, 1, tile]).standard_normal((_TILE, n, 2))
            noise[:, tiles == tile] = (draws[places[tiles == tile]] @ signs).T
        return self.sigma * noise
