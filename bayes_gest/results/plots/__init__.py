"""Plots. Each kind is a layout of panels, and matplotlib is imported only to render one."""

from bayes_gest.results.plots.anomalies import anomaly_layout
from bayes_gest.results.plots.canvas import FigureLayout, Panel, render
from bayes_gest.results.plots.checks import pit_layout, residual_layout, worm_layout
from bayes_gest.results.plots.effects import effect_layout
from bayes_gest.results.plots.panels import panel_fan_layout, panel_fit_layout, panel_prior_layout
from bayes_gest.results.plots.paths import (
    Band,
    Bands,
    fan_layout,
    fit_layout,
    prior_layout,
    shown_rows,
    varies,
)

__all__ = [
    "Band",
    "Bands",
    "FigureLayout",
    "Panel",
    "anomaly_layout",
    "effect_layout",
    "fan_layout",
    "fit_layout",
    "panel_fan_layout",
    "panel_fit_layout",
    "panel_prior_layout",
    "pit_layout",
    "prior_layout",
    "render",
    "residual_layout",
    "shown_rows",
    "varies",
    "worm_layout",
]
