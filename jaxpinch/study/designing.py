"""Design a scenario's waveguides, and score them on drops that the design did not see."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpinch.channels import Multipath, air_of
from jaxpinch.design.premises import DesignRules
from jaxpinch.design.race import design_waveguides
from jaxpinch.errors import InputError, warn
from jaxpinch.files.validation import as_plain
from jaxpinch.placement.solution import Solution
from jaxpinch.placement.solve import solve
from jaxpinch.scene import Drops, System, count_parts, ends_of_waveguides
from jaxpinch.scene.waveguides import Waveguides
from .chunks import BLOCK_DROPS, drops_that_fit
from .scenario import DEFAULT_DROPS, Scenario
from .setups import Setup

MOST_DROPS = 4 * BLOCK_DROPS
FEWEST_DROPS = 64
SCORING_WORK, SCANNING_WORK, FURTHER_REFLECTION_FACTOR = 7e8, 1.2e5, 30


class Design(NamedTuple):
    """`before` and `after` are the first method's results on `drops`, with the given and the designed waveguides."""

    scenario: Scenario
    drops: Drops
    are_unseen: bool
    before: tuple[System, Solution]
    after: tuple[System, Solution]


def _affordable_drops(setup: Setup) -> int:
    """How many a search can score in a minute or so, where rays are traced."""
    air = air_of(setup.system)
    if not isinstance(air, Multipath):
        return DEFAULT_DROPS
    faces, links = count_parts(setup.drops(0, 1).obstacles), setup.system.num_waveguides * setup.num_users
    # Scanning costs the same in any room. Tracing tries sequences of faces, and tests each against the rest.
    work = links * (SCANNING_WORK + faces**2 * FURTHER_REFLECTION_FACTOR ** max(air.reflections - 1, 0))
    return int(np.clip(SCORING_WORK / work, FEWEST_DROPS, DEFAULT_DROPS))


def design_in(scenario: Scenario, progress: Callable[[int, int], None], **options: Any) -> Design:
    """The scenario's own drops are kept for scoring. If it gives its users, the later half of them is."""
    given_drops = scenario.drops
    if scenario.sweep or scenario.motion:
        raise InputError(
            "a design takes one room with users who stand still; remove the scenario's [sweep] or [motion]"
        )
    if dropped := [entry.label for entry in Setup(scenario).entries if not entry.method.follows_waveguides]:
        warn(f"the methods {', '.join(dropped)} fix where antennas are, so the design leaves them out")
        kept = [table for table in scenario.methods if str(table.get("label", table["name"])) not in dropped]
        scenario = scenario.model_copy(update={"methods": kept or [{"name": "search"}]})
    setup = Setup(scenario)
    setup.check()
    if scenario.drops is None and scenario.users is None and (count := _affordable_drops(setup)) < scenario.num_drops:
        scenario = scenario.model_copy(update={"drops": count})
    if setup.indoors is not None:
        options["rules"] = options.get("rules", DesignRules()).replace(indoors=setup.indoors)
    entry, count = setup.entries[0], scenario.num_drops
    if count > (most := min(MOST_DROPS, drops_that_fit(setup.bytes_per_drop))):
        warn(f"a design is scored on {most:,} drops, not {count:,}; run the saved scenario for all")
        count = most
    if scenario.users is None:
        seen, unseen = setup.drops(scenario.num_drops, count if given_drops else DEFAULT_DROPS), setup.drops(0, count)
    else:
        seen, unseen = setup.drops(0, max(1, count // 2)), setup.drops(count // 2, count - count // 2)
    shared: dict[str, Any] = {"key": setup.key_for(entry), "objective": setup.objective}
    method = None if entry.method.uses_beamformer else entry.method
    designed = design_waveguides(setup.system, seen, method, entry.beamformer, progress=progress, **shared, **options)
    # The scenario file holds millimetres, and it is what is scored.
    low_m, ends = np.array(designed.origin_m), np.round(jax.tree.leaves(designed.waveguides), 3)
    feeds_m, ends_m = np.clip(ends, low_m, low_m + np.asarray(designed.size_m))
    system = {name: x for name, x in scenario.system.items() if name not in ("num_waveguides", "waveguide_y_m")}
    system["waveguides"] = as_plain({"feeds_m": feeds_m, "ends_m": ends_m})
    scenario = scenario.model_copy(update={"system": system})
    # In the same form as the designed ones, so that one program scores both.
    given_m = np.asarray(ends_of_waveguides(setup.system))
    given = setup.system.replace(waveguides=Waveguides(given_m[:, 0], given_m[:, 1]), waveguide_y_m=None)
    before, after = (
        (one, solve(one, unseen, entry.method, entry.beamformer, **shared)) for one in (given, Setup(scenario).system)
    )
    return Design(scenario, unseen, scenario.users is None or min(count, len(scenario.users.drops)) > 1, before, after)
