"""The HTML report of a fitted model, and its plots as Matplotlib functions."""

from dppflow.report.curves import plot_cv
from dppflow.report.document import write_report
from dppflow.report.findings import plot_coefficients, plot_component, plot_stability

__all__ = ["plot_coefficients", "plot_component", "plot_cv", "plot_stability", "write_report"]
