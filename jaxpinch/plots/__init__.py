"""Figures. Each function returns a Matplotlib `Figure`, and takes an `ax` to draw into your own."""

from .animation import save_animation
from .curves import plot_cdf, plot_curves, plot_over_time, plot_training
from .rays import plot_delay_profile, plot_rays
from .room import plot_blockage, plot_coverage, plot_drop
from .style import save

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
