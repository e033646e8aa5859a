"""Figures. Each function returns a Matplotlib `Figure`, and takes an `ax` to draw into your own."""

from jaxpinch.plots.animation import save_animation
from jaxpinch.plots.curves import plot_cdf, plot_curves, plot_over_time, plot_training
from jaxpinch.plots.maps import plot_blockage, plot_coverage
from jaxpinch.plots.rays import plot_delay_profile, plot_rays
from jaxpinch.plots.room import plot_drop
from jaxpinch.plots.style import save

__all__ = [
    "plot_blockage",
    "plot_cdf",
    "plot_coverage",
    "plot_curves",
    "plot_delay_profile",
    "plot_drop",
    "plot_over_time",
    "plot_rays",
    "plot_training",
    "save",
    "save_animation",
]
