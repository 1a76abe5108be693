"""Plots. Each function returns a matplotlib figure."""

from tbjax.report.fit_plots import chains, fit, trends

__all__ = ["chains", "fit", "trends"]
