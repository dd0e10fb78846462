"""Neurons in a calcium-imaging movie: DPP with X = G⁻¹, then non-negative factorisation."""

from dppflow.calcium.cells import Cells, load_cells
from dppflow.calcium.finding import find_cells

__all__ = ["Cells", "find_cells", "load_cells"]
