"""The methods that the paper compares DPP with, as estimators that look like ``DPP``.

They hold X and Y in memory. The paper's iEEA is spelled ``IEEA``, as Python spells classes.
"""

from dppflow.baselines.comparison import compare
from dppflow.baselines.eea import EEA, IEEA
from dppflow.baselines.tsvd import TSVD

__all__ = ["EEA", "IEEA", "TSVD", "compare"]
