"""The ways to read what the paper leaves open. Each scenario file says what in the text supports it."""

from collections.abc import Mapping
from typing import NamedTuple


class Reading(NamedTuple):
    """The scenario that stands for each experiment that it bears on, and the label that stands for BCD-AO."""

    name: str
    scenarios: Mapping[str, str]
    bcd: str = "BCD-AO, feasible start"
    infeasible: str | None = None


def _variant(suffix: str, *experiments: str) -> dict[str, str]:
    return {name: name + suffix for name in experiments}


DISCRETE, CONTINUOUS = ("radius", "users"), ("obstacles", "power")
READINGS = (
    Reading("As stated", _variant("", *DISCRETE, *CONTINUOUS), "BCD-AO, random start"),
    Reading("Shortfall rule", _variant("", *DISCRETE), "BCD-AO, shortfall rule"),
    Reading("Feasible start", _variant("-feasible-start", *DISCRETE)),
    Reading("Feasible shortlist", _variant("-feasible-start", *DISCRETE), "BCD-AO, feasible shortlist"),
    Reading("Solver", _variant("-solver", *CONTINUOUS)),
    # The rest give the paper both the feasible start and the solver.
    Reading("Infeasible as 0", _variant("-zero", *DISCRETE) | _variant("-solver", *CONTINUOUS), infeasible="zero"),
    Reading("K = 6", _variant("-six-waveguides", "users")),
    Reading("−60 dBm", _variant("-noise", *DISCRETE, *CONTINUOUS)),
)
