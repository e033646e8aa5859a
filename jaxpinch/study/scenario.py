"""A scenario: everything that fixes a study's numbers, and nothing else.

Its limits are far above real use, and catch slips quickly.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic

from jaxpinch.errors import InputError
from jaxpinch.files.validation import Settings, Strict, as_plain, explain
from jaxpinch.plans.rows import ObstacleRow, UserList
from jaxpinch.scene import MAX_OBSTACLES, System
from .migrations import LATER_SYSTEM_FIELDS

MAX_DROPS = 1_000_000_000
MAX_CHUNKS = 10_000_000
MAX_USERS = 256
MAX_METHODS = 64
MAX_SWEEP_POINTS = 10_000
MAX_KEY_DEPTH = 64
MAX_SCENARIO_BYTES = 16 * 2**20
MAX_IN_MEMORY_BYTES = 2**30
"""For results that are held whole: those returned without a file, and `.mat` files."""

FORMAT_VERSION = 1
DEFAULT_DROPS = 1000
SHIPPED_POLICIES = ("default", "general", "mobile", "placement", "queues")
POLICY_FILE, POLICY_CONTENTS = "path", "contents_base64"


def _as_table(value: object) -> object:
    """A bare name is short for a table with only that name."""
    return {"name": value} if isinstance(value, str) else value


Named = Annotated[Settings, pydantic.BeforeValidator(_as_table)]


Group = Annotated[Settings, pydantic.BeforeValidator(lambda x: {"count": x} if isinstance(x, int) else x)]


class MotionSettings(Strict):
    steps: int = 50
    step_s: float = 0.2
    user_speed_m_per_s: float = 1.0
    antenna_speed_m_per_s: float | None = None


class Scenario(Strict):
    """A study, as `load_scenario` makes it from a file or a dict. Its fields are the file's keys."""

    format_version: int = FORMAT_VERSION
    title: str = ""
    seed: int = pydantic.Field(0, ge=0, lt=2**32)
    drops: int | None = pydantic.Field(None, ge=1, le=MAX_DROPS)
    ci_half_width: float | None = pydantic.Field(None, gt=0)
    chunk_drops: int | None = pydantic.Field(None, ge=1, le=2**20)
    num_users: int | None = pydantic.Field(None, ge=1, le=MAX_USERS)
    user_height_m: float | None = pydantic.Field(None, ge=0)
    system: Settings = pydantic.Field({}, validate_default=True)
    layout: Named | None = None
    obstacles: list[ObstacleRow] | None = pydantic.Field(None, max_length=MAX_OBSTACLES)
    users: UserList | None = None
    beamformer: Named = pydantic.Field({"name": "wmmse"})
    methods: list[Named] = pydantic.Field([{"name": "search"}], min_length=1, max_length=MAX_METHODS)
    motion: MotionSettings | None = None
    sweep: Settings = pydantic.Field({})
    infeasible: Literal["real", "zero", "omit"] | None = None
    objective: Named | None = None
    region: Named | None = None
    regions: list[Named] | None = None
    bound: bool | None = None
    plan_unit_m: float | None = pydantic.Field(None, gt=0)
    others: dict[str, Group] | None = None
    limits: dict[str, Settings] | None = None
    outage_rate: float | None = pydantic.Field(None, ge=0, le=100)
    ci_of: Literal["value", "outage", "relative-outage"] | None = None
    indoors: list[list[list[float]]] | None = None
    dataset: bool | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _as_a_file_would_give(cls, settings: object) -> object:
        return as_plain(settings)

    @pydantic.field_validator("format_version")
    @classmethod
    def _is_readable(cls, version: int) -> int:
        if version > FORMAT_VERSION:
            raise ValueError(f"this jaxpinch reads scenarios up to format {FORMAT_VERSION}, got {version}; upgrade it")
        return version

    @pydantic.field_validator("system")
    @classmethod
    def _with_defaults(cls, given: Settings) -> Settings:
        """Spelled out, so that a saved result says what it was run with."""
        fields = dataclasses.fields(System)  # type: ignore[arg-type]
        left_out = (*LATER_SYSTEM_FIELDS, "num_waveguides") if "waveguides" in given else LATER_SYSTEM_FIELDS
        defaults = {field.name: field.default for field in fields if field.name not in left_out}
        return {name: as_plain(np.asarray(value)) for name, value in defaults.items() if value is not None} | given

    @pydantic.model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.ci_of is not None and self.ci_half_width is None:
            raise ValueError("ci_of says what ci_half_width (--ci) watches, so give that too")
        if self.dataset and self.motion is not None:
            raise ValueError("a dataset is of users who stand still, so it cannot go with [motion]")
        if self.layout is not None and self.obstacles is not None:
            raise ValueError("give a layout or obstacles, not both")
        if sum(source is not None for source in (self.region, self.regions, self.users)) > 1:
            raise ValueError("give only one of region, regions and users")
        if self.regions is not None and self.num_users not in (None, len(self.regions)):
            raise ValueError(f"num_users is {self.num_users}, but regions has {len(self.regions)}, one for each user")
        if self.users is not None:
            given_drops, given_users = len(self.users.drops), len(self.users.drops[0])
            if self.num_users not in (None, given_users):
                raise ValueError(f"num_users is {self.num_users}, but the given drops have {given_users} users")
            if 1 < given_drops < self.num_drops:
                raise ValueError(f"drops is {self.drops}, but only {given_drops} drops of users are given")
        return self

    @property
    def num_drops(self) -> int:
        """`drops`, or else as many as the given users fill, or else 1000."""
        return self.drops or (len(self.users.drops) if self.users else DEFAULT_DROPS)

    def to_json(self) -> str:
        """The whole scenario, with the contents of any files it names."""
        return json.dumps(self.model_dump(exclude_none=True), ensure_ascii=False)

    @property
    def fingerprint(self) -> str:
        """A short digest of `to_json`."""
        return hashlib.sha256(self.to_json().encode()).hexdigest()[:16]


def make_scenario(settings: Mapping[str, Any]) -> Scenario:
    try:
        return Scenario.model_validate(dict(settings))
    except pydantic.ValidationError as error:
        raise InputError(explain(error, Scenario)) from None
