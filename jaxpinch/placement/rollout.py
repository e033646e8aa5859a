"""Placement over time, as users walk and antennas follow at a limited speed."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.channels import in_outage
from jaxpinch.engine import Record, Stream, Target, Unstated, checks, loops, map_drops, select, static
from jaxpinch.errors import InputError, warn
from jaxpinch.objectives import ObjectiveLike
from jaxpinch.scene import Drops, System, checked_target, travel, warn_of_points_outside
from jaxpinch.scene.mobility import Mobility, RandomWaypoint, Track, among_walls
from .discrete.model import discrete_solution, users_of
from .method import MethodLike
from .problem import Problem
from .solution import Placement, Solution, with_placement
from .solve import Job, Row, are_distances, place, prepare, problem_and_key

MAX_STEPS = 100_000
_USUAL_STEPS = Unstated(50)


class Motion(Record):
    """How long things move, and how fast.

    Attributes:
        mobility: `RandomWaypoint()` or a `Track`.
        steps: T, counting the start. By default 50, or the length of a longer `Track`.
        step_s: Seconds between steps.
        antenna_speed_m_per_s: Top speed along a waveguide; no limit by default.
    """

    mobility: Any = RandomWaypoint()
    steps: int = static(default=_USUAL_STEPS)
    step_s: float = checks.field(checks.number, 0.2, above=0)
    antenna_speed_m_per_s: float = checks.field(checks.number, math.inf, at_least=0, finite=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.mobility, Mobility):
            raise InputError(f"mobility must be a jaxpinch.RandomWaypoint or Track, got {type(self.mobility).__name__}")
        if isinstance(self.steps, Unstated) and isinstance(self.mobility, Track):
            self.set_checked(steps=max(self.steps, self.mobility.users.shape[-3]))
        self.set_checked(steps=checks.count("steps", self.steps, at_most=MAX_STEPS))

    def check(self, system: System) -> None:
        """Warn of a track that leaves the room, or that is not walked to its end."""
        if isinstance(self.mobility, Track):
            warn_of_points_outside(system, "points of the track", self.mobility.users)
            if (length := self.mobility.users.shape[-3]) > self.steps:
                warn(f"the track has {length} points, but Motion stops after steps = {self.steps}")

    @property
    def reach_m(self) -> float:
        """How far an antenna gets in a step."""
        return self.antenna_speed_m_per_s * self.step_s


class Rollout(Record):
    """n drops over T steps.

    Attributes:
        users: x and y in metres, (n, T, M, 2).
        solution: A `Solution` whose fields all start with (n, T).
        outage: The share of users in outage, (n, T).
    """

    users: Float[Array, "... T M 2"]
    solution: Solution
    outage: Float[Array, "... T"]


def rollout(
    system: System,
    drops: Drops,
    method: MethodLike = "search",
    beamformer: str | Beamformer = "wmmse",
    *,
    motion: Motion | None = None,
    key: PRNGKeyArray | None = None,
    first_drop: int = 0,
    objective: ObjectiveLike = None,
    outage_rate: Target | Sequence[float] | None = None,
) -> Rollout:
    """Follow each drop through time. Arguments are those of `solve`, with a `Motion`.

    Step 0 is what `solve` gives. Whenever users have moved, the method plans anew, starting from its
    last plan if it can take a start. Antennas travel towards the plan at their top speed, and the
    beamformer works from where they really are. A method's own `Solution` counts once they have arrived.
    Users are in outage below `outage_rate`, which by default is the target.

    Examples:
        >>> system, drops = jp.System(num_waveguides=1), jp.Drops(users=[[[6, 10]]])
        >>> walk = jp.rollout(system, drops, "closest", "mrc", motion=jp.Motion(steps=5))
        >>> walk.solution.sum_rate.shape
        (1, 5)
    """
    motion = Motion() if motion is None else motion
    checks.instance("motion", motion, Motion)
    job, rows, bytes_per_drop = prepare(system, drops, method, beamformer, objective, key, first_drop)
    motion.check(system)
    motion = motion.replace_unchecked(mobility=among_walls(motion.mobility, system, drops))
    is_limited = checks.is_traced(motion.reach_m) or motion.reach_m < math.inf
    if job.method.positions_mean == "turns" and is_limited and not checks.is_traced(motion.reach_m):
        raise InputError(
            f"{job.method.type_name} moves the antennas for every turn, so it cannot keep to antenna_speed_m_per_s"
        )
    outage_rate = system.target_rate if outage_rate is None else checked_target(outage_rate, "outage_rate")
    if jnp.shape(outage_rate) not in ((), (drops.num_users,)):
        raise InputError(f"outage_rate has {jnp.size(outage_rate)} entries, but there are {drops.num_users} users")
    tracks = None
    if isinstance(motion.mobility, Track) and motion.mobility.users.ndim == 4:
        tracks, motion = motion.mobility, motion.replace_unchecked(mobility=None)
        if len(tracks.users) != len(drops):
            raise InputError(f"the track is given for {len(tracks.users)} drops but users for {len(drops)}")
    kept_bytes = 32 * motion.steps * math.prod(system.position_shape) * drops.num_users
    shared = (job, motion, motion.reach_m if is_limited else None, outage_rate)
    return map_drops(_follow, shared, (rows, tracks), bytes_per_drop=bytes_per_drop + kept_bytes)


def _follow(shared: tuple[Job, Motion, PyTree, Target], row_and_track: tuple[Row, Track | None]) -> Rollout:
    (job, motion, reach_m, outage_rate), (row, track) = shared, row_and_track
    problem, key = problem_and_key(job, row)
    system, drop, method = problem.system, problem.drop, job.method
    mobility = motion.mobility if track is None else track
    walk_key = Stream.WALK.of(key)

    def with_users(users: Float[Array, "M 2"], **travel: PyTree) -> Problem:
        return problem.replace(drop=drop.replace_unchecked(users=users), **travel)

    def plan_for(now: Problem) -> Placement | Solution:
        plan = place(now, method, key)
        # A discrete method's sweeps at every step would dwarf the rest of the result.
        return (
            plan.replace_unchecked(history=None) if isinstance(plan, Solution) and plan.assignment is not None else plan
        )

    def one_step(state: PyTree, step: Int[Array, ""]) -> PyTree:
        before, old_plan, positions = state
        walkers = mobility.advance(system, drop, before, step, motion.step_s, jax.random.fold_in(walk_key, step))
        limits = {"now": positions, "reach_m": reach_m} if travels else {}
        plan = plan_for(with_users(walkers.users, start=old_plan.positions, **limits))
        if not (travels and method.plans_within_reach):
            plan = select((walkers.users == before.users).all(), old_plan, plan)
        positions = travel(system, positions, plan.positions, reach_m) if travels else plan.positions
        return (walkers, plan, positions), (walkers.users, plan, positions)

    walkers = mobility.begin(drop)
    plan = plan_for(with_users(walkers.users))
    travels = reach_m is not None and are_distances(system, method, plan.positions.shape)
    if reach_m is not None and not travels and method.positions_mean == "distances":
        raise InputError(
            f"the method returns positions of shape {plan.positions.shape} rather than {system.position_shape}, so it "
            "cannot keep to antenna_speed_m_per_s"
        )
    _, later = loops.scan(one_step, (walkers, plan, plan.positions), jnp.arange(1, motion.steps))
    start = (walkers.users, plan, plan.positions)
    users, plans, positions = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, later)
    solution = jax.vmap(lambda users, plan, at_m: _transmit(with_users(users), plan, at_m, travels))(
        users, plans, positions
    )
    return Rollout(users, solution, in_outage(solution.rates, outage_rate).astype(float).mean(axis=-1))


def _transmit(problem: Problem, plan: Placement | Solution, positions: Float[Array, "..."], travels: bool) -> Solution:
    """A method's own transmission holds only where its antennas have arrived."""
    if isinstance(plan, Placement):
        return with_placement(problem.evaluate(positions), plan)
    if not travels:
        return plan
    placement = Placement(positions, plan.placement_iterations, plan.converged)
    if plan.assignment is None:
        on_the_way = with_placement(problem.replace_unchecked(shares=plan.shares).evaluate(positions), placement)
    else:
        on_the_way = discrete_solution(problem, placement, users_of(plan.assignment, len(positions)))
    on_the_way = on_the_way.replace_unchecked(history=plan.history, assignment=plan.assignment)
    return select((positions == plan.positions).all(), plan, on_the_way)
