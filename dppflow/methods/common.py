"""What every fitting method is given, and what it gives back."""

from dataclasses import dataclass
from typing import Any

from dppflow.core import screening
from dppflow.core.estimate import Estimate
from dppflow.core.regression import Solver


@dataclass(frozen=True)
class Options:
    """The options of the paper's Algorithm 1."""

    solver: Solver
    alpha: float = screening.ALPHA
    beta: float = screening.BETA
    n_rounds: int = 1
    independent_copies: bool = False


@dataclass(frozen=True)
class Result:
    estimate: Estimate
    notes: list[str]  # for the user
    cv_results: dict[str, Any] | None = None
