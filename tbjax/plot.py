"""Plots. Each function returns a matplotlib figure."""

from tbjax.report.analysis_plots import fan, scenarios, tornado
from tbjax.report.diagram import diagram
from tbjax.report.fit_plots import chains, fit, trends

__all__ = ["chains", "diagram", "fan", "fit", "scenarios", "tornado", "trends"]
