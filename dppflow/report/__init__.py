"""The HTML report of a fit or a map, and its plots as Matplotlib functions."""

from dppflow.report.biplot import plot_biplot
from dppflow.report.brain import plot_brain
from dppflow.report.components import plot_coefficients, plot_component
from dppflow.report.curves import plot_cv, plot_trade_off
from dppflow.report.document import write_report
from dppflow.report.genome import plot_genome, plot_positions
from dppflow.report.images import plot_slices
from dppflow.report.locus import plot_locus
from dppflow.report.scores import plot_scores
from dppflow.report.sharing import plot_sharing
from dppflow.report.stability import plot_stability
from dppflow.report.trust import plot_calibration, plot_noise

__all__ = [
    "plot_biplot",
    "plot_brain",
    "plot_calibration",
    "plot_coefficients",
    "plot_component",
    "plot_cv",
    "plot_genome",
    "plot_locus",
    "plot_noise",
    "plot_positions",
    "plot_scores",
    "plot_sharing",
    "plot_slices",
    "plot_stability",
    "plot_trade_off",
    "write_report",
]
