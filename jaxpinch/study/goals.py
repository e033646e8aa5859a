"""A scenario's objective with its limits, and the other receivers that they may need."""

from typing import Any

import numpy as np
import pydantic

from jaxpinch.errors import InputError, warn
from jaxpinch.files.rows import UserList
from jaxpinch.files.validation import build, explain
from jaxpinch.objectives.base import Objective
from jaxpinch.objectives.goal import OBJECTIVES
from jaxpinch.objectives.harvest import LogisticHarvester
from jaxpinch.objectives.limits import AtLeast, AtMost, SubjectTo
from jaxpinch.objectives.localisation import Localisation
from jaxpinch.scene.others import Receivers, resolve_others
from jaxpinch.scene.regions import REGIONS
from jaxpinch.study.entries import build_named
from jaxpinch.study.scenario import Scenario

KINDS = OBJECTIVES | {"localisation": Localisation}
SIDES = {"at_least": AtLeast, "at_most": AtMost}
TABLE = "table"
"""The key of a group under which the rows of its file are kept."""


def objective_of(point: Scenario) -> Objective | None:
    objective = None if point.objective is None else _objective(point.objective)
    limits = []
    for label, table in (point.limits or {}).items():
        if not table.keys() & SIDES.keys():
            raise InputError(f"limits.{label} needs at_least or at_most")
        limited = _objective({"name": label} | {key: value for key, value in table.items() if key not in SIDES})
        for key in sorted(table.keys() & SIDES.keys()):
            limits.append(build(SIDES[key], {"objective": limited, "value": table[key]}, f"limits.{label}"))
    return SubjectTo(objective or "sum-rate", *limits) if limits else objective


def _objective(table: dict[str, Any]) -> Objective:
    if "logistic" in table:
        table = table | {"logistic": build(LogisticHarvester, table["logistic"], "logistic")}
    return build_named("objective", table, KINDS)


def receivers_of(point: Scenario) -> tuple[dict[str, Receivers], dict[str, np.ndarray]]:
    """How each group is drawn, and the rows of those that come from a table, which then replace their draws."""
    groups, tables = {}, {}
    for name, given in (point.others or {}).items():
        settings = dict(given)
        if "region" in settings:
            settings["region"] = build_named("region", settings["region"], REGIONS)
        if TABLE in settings:
            if clash := settings.keys() & {"count", "region", "points_m"}:
                raise InputError(f"others.{name} is read from a table, so leave out {min(clash)}")
            tables[name] = _rows(name, settings.pop(TABLE), point.num_drops)
            if tables[name].shape[-1] == 3 and "height_m" in settings:
                warn(f"others.{name}.height_m is ignored, since its table has heights of its own")
            settings["points_m"] = tables[name][0, :, :2]
        groups[name] = build(Receivers, settings, f"others.{name}")
    return resolve_others(groups), tables


def _rows(name: str, table: Any, num_drops: int) -> np.ndarray:
    try:
        rows = np.array(UserList.model_validate(table).drops)
    except pydantic.ValidationError as error:
        raise InputError(f"in others.{name}: {explain(error, UserList)}") from None
    if 1 < len(rows) < num_drops:
        raise InputError(f"drops is {num_drops}, but only {len(rows)} drops of {name} are given")
    return rows
