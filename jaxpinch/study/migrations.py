"""What earlier releases stored, in today's form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpinch.files.validation import Settings

LATER_SYSTEM_FIELDS = ("origin_m", "speed_of_light_m_per_s", "antennas_per_user")
"""Their defaults are not spelled out, so that scenarios from before them keep their fingerprints."""


def results_from_format_1(results: xr.Dataset) -> xr.Dataset:
    """Its only objective was the sum rate, and it did not record the power."""
    for name in ("sum_rate", "sum_rate_over_time"):
        if name in results:
            results[name.replace("sum_rate", "value")] = results[name].variable
    unknown = np.broadcast_to(np.nan, results["sum_rate"].shape)
    results["power_w"] = xr.Variable(results["sum_rate"].dims, unknown, {"units": "W"})
    return results


def name_the_floor(settings: Settings) -> None:
    """Scenarios that 0.3.0 saved hold a plan's floor as their users' region alone."""
    region = settings.get("region")
    if "plan_unit_m" in settings and "indoors" not in settings and isinstance(region, dict) and "outlines" in region:
        settings["indoors"] = settings.pop("region")["outlines"]


def served_steps(walk: xr.Dataset | Mapping[str, np.ndarray]) -> Any:
    """Whether each step meets the target and any limits. Files up to 0.3.0 show that by their outage."""
    if "feasible_over_time" in walk:
        return walk["feasible_over_time"] == 1
    return (walk["outage_over_time"] == 0) & ("excess_over_time" not in walk or walk["excess_over_time"] == 0)
