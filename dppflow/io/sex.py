"""Each sample's sex and direction of cross, which the null hypothesis on X must allow for.

``Table.sexes`` is samples × 2: 1 for a male and 0 for a female, or NaN; and 1 for the reverse
direction of an intercross, which R/qtl calls pgm.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats, Mask
from dppflow.io.labels import as_text
from dppflow.io.table import Cube, Table

_WORDS = {"f": 0, "female": 0, "m": 1, "male": 1}
PLINK, RQTL = _WORDS | {"2": 0, "1": 1}, _WORDS | {"0": 0, "1": 1}


def sexes_of(sex: Any, codes: dict[str, int], reverse: Any = 0) -> Floats | None:
    """From a column of sexes as a format spells them. None if no sample has one."""
    texts = () if sex is None else as_text(sex)
    male = np.array([codes.get(text.lower(), np.nan) for text in texts], float)
    return None if np.isnan(male).all() else np.stack(np.broadcast_arrays(male, reverse), axis=1)


def x_covariates(X: Table) -> Floats | None:
    """What the null needs on X beside an intercept, as R/qtl2's ``get_x_covar``. None if unknown.

    A column marks the males, the females of the reverse direction, or those of unknown sex, as far
    as there are others to tell them from. So there may be none.
    """
    if X.sexes is None or np.isnan(X.sexes[:, 0]).all():
        return None
    male, reverse = X.sexes.T
    kinds = np.select([male == 1, np.isnan(male), reverse == 1], [1, 3, 2], 0)
    return (kinds[:, None] == np.unique(kinds)[1:]).astype(float)


def on_x(X: Table) -> Mask:
    """The columns on X. That is PLINK's 23 but for more autosomes, and not yeast's tenth."""
    if X.sites is None:
        return np.zeros(X.shape[1], bool)
    names = set(X.sites.chromosome)
    numbered = "X" not in names and not names & {"27", "28", "29"}
    return (X.sites.chromosome == ("23" if numbered else "X")) & (not names & {"IX", "XI"})


def without_male_hets(cube: Cube, name: str, low: int = 0) -> Cube:
    """A cross in which a male's X is ``low`` or 2 more, as R/qtl has it.

    Some files spell one of the two as a heterozygote. Beside both, a heterozygote is an error.
    """
    if cube.sexes is None:
        return cube
    single = np.outer(cube.sexes[:, 0] == 1, on_x(cube.table(0, name)))
    hets = single & (cube.values == low + 1)
    if not hets.any():
        return cube
    absent = [each for each in (low + 2, low) if not (single & (cube.values == each)).any()]
    told = f"{name} has {hets.sum():,} heterozygous calls on males' X, which were read as missing."
    values = np.where(hets, absent[0] if absent else np.nan, cube.values)
    return replace(cube, values=values, notes=cube.notes if absent else (*cube.notes, told))
