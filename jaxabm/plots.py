"""Plots of a Result. Each returns a matplotlib Figure."""

from jaxabm.results.plots import (
    acceptance,
    autocorrelation,
    occupancy_map,
    parameters,
    predictive,
    ranks,
    totals,
    trace,
)

__all__ = ["acceptance", "autocorrelation", "occupancy_map", "parameters", "predictive", "ranks", "totals", "trace"]
