"""A candidate of the default search, as the steps that make it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dppflow.methods.auto import tuning


@dataclass(frozen=True)
class Recipe:
    """All that the search, the final fit and stability selection need to repeat a candidate.

    ========================  ==================================================================
    with ``parts``            their weighted sum
    ``LOCI``                  the shared loci of a map
    with ``refit``            the empirical-Bayes refit of what the other fields describe
    with a ``step``           the group lasso, at 2^(−step/2) times the λ at which B = 0
    otherwise                 reduced-rank ridge regression
    ========================  ==================================================================
    """

    screening: str  # of the responses
    rank: int
    step: int | None = None
    ridge: float = 0.0
    refit: bool = False
    pilot: "Recipe | None" = None  # gives the noise levels that "projection" and the refit need
    parts: tuple[tuple[float, "Recipe"], ...] = ()

    @property
    def lam_ratio(self) -> float:
        return 0.0 if self.step is None else float(2 ** (-self.step / 2))

    @property
    def start(self) -> "Recipe":
        """The lasso from which a refit starts."""
        pilot = self.pilot if self.screening == "projection" else None
        return replace(self, rank=min(self.rank, tuning.REFIT_RANK), refit=False, pilot=pilot)


LOCI = Recipe("loci", 0)


def selecting_recipe(table: Mapping[str, Any]) -> Recipe:
    """The chosen candidate of ``cv_results_``, of any release, as far as it selects.

    Ridge regression keeps every predictor. In its place, alone or in an average, stands the sparse
    part with the largest weight or else the best lasso.
    """
    lassos = (table["rank"] > 0) & ~table["refit"] & (table["lam_ratio"] > 0)
    pilots = table.get("pilot", lassos & (table["screening"] != "projection"))
    weights = table.get("weight", table["chosen"].astype(float))

    def best(rows: Any) -> int:
        return int(np.flatnonzero(rows)[np.argmin(table["mean_error"][rows])])

    def recipe(row: int) -> Recipe:
        step = round(-2 * np.log2(table["lam_ratio"][row]))
        return Recipe(str(table["screening"][row]), int(table["rank"][row]), step)

    row = int(np.argmax(table["chosen"]))
    if not table["refit"][row]:
        weights = weights * (lassos | (table["screening"] == LOCI.screening))
        row = int(np.argmax(weights)) if weights.any() else best(lassos & ~table["chosen"])
    if table["screening"][row] == LOCI.screening:
        return LOCI
    found = replace(recipe(row), refit=bool(table["refit"][row]))
    if found.refit:  # the table has the rank at which it ended
        starts = lassos & (table["screening"] == found.screening)
        found = replace(found, rank=recipe(best(starts)).rank)
    if found.refit or found.screening == "projection":
        found = replace(found, pilot=recipe(best(pilots)))
    return found
