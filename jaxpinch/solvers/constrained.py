"""A local optimum of any `Program`, by the method of multipliers with a barrier and damped Newton steps.

Its constraints and minima become smooth functions, which approach them as their `softness` falls.

Damping in the program's own metric keeps the steps sound where curvatures differ by many decades. The direction of the
most negative curvature is tracked too, which leads off saddle points.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpinch.engine import Record, finite, iterate, loops, lowest, negligible, on_cpu, select
from .implicit import as_root

Vector = Float[Array, " n"]
Least = Callable[[Float[Array, "... options"]], Float[Array, "..."]]
"""The least along the last axis, of values that are not negative."""

MOST_MULTIPLIER = 1e3
"""With a cap, a problem that has no solution ends where it misses its constraints by least."""
MOST_GROWTH = 20.0

MAX_STEPS = 200
CPU_TILE = 16
FIRST_SOFTNESS, HARDENING = 0.03, 0.2
FIRST_GIVE, GIVE_FACTORS = 0.5, (0.67, 0.4)
NEARLY_CENTRED = 10.0
CAUTION = 0.02
PATIENCE, SWING, STIFFENING, LEAST_SWINGING_GIVE = 20, 0.1, 0.88, 2e-3
FIRST_DAMPING, LEAST_DAMPING, DAMPING_GROWTH, MAX_RETRIES = 0.1, 1e-10, 4.0, 40
LONGEST_STEP = 1.0
"""In the metric. Where the score has no curvature, as a power in decibels, a step would outrun the multipliers."""
TRIALS = ((0, 0), (2, 0), (1, 0), (1, 0.2), (0.5, 0), (0.2, 0), (0.05, 0), (5e-3, 0))
"""Each is a length of Newton's step, and one along the most negative curvature."""


class Outcome(NamedTuple):
    """Each slack is relative to its limit, and must not be negative. `guide` only shapes the way to the optimum."""

    score: Float[Array, ""]
    slacks: Float[Array, " constraints"]
    guide: Float[Array, ""] | float = 0.0


class Program(Record, abc.ABC):
    """What to maximise over a real vector x."""

    @abc.abstractmethod
    def evaluate(self, x: Vector, least: Least) -> Outcome:
        """It must be smooth, but for what `least` gives."""

    @abc.abstractmethod
    def metric(self, x: Vector) -> Float[Array, "n n"]:
        """A positive definite G, such that a step d is large if dᵀ·G·d is 1."""

    @abc.abstractmethod
    def drift(self, x: Vector) -> Float[Array, ""]:
        """Something that changes no outcome, such as a length that cancels, and is to stay near 0."""


class Multipliers(NamedTuple):
    """Those of each minimum sum to 1."""

    constraints: Float[Array, " constraints"]
    minima: tuple[Float[Array, "... options"], ...]


class Relaxation(NamedTuple):
    """`softness` is the barrier's weight, and `scale` the score's. A slack of −`give` doubles a multiplier."""

    multipliers: Multipliers
    softness: Float[Array, ""]
    give: Float[Array, ""]
    scale: Float[Array, ""]


def margin() -> float:
    """The slack that is aimed at, so that the result meets each constraint although it is not exact."""
    return 1e-5 if jnp.result_type(float) == jnp.float64 else 5e-3


def first_multipliers(program: Program, x: Vector, size: float) -> Multipliers:
    shapes = []

    def note(values: Array) -> Array:
        shapes.append(values.shape)
        return lowest(values)

    slacks = jax.eval_shape(lambda: program.evaluate(x, note).slacks)
    return Multipliers(
        jnp.full(slacks.shape, size, float), tuple(jnp.full(shape, 1 / shape[-1], float) for shape in shapes)
    )


def smoothed(
    program: Program, x: Vector, relaxation: Relaxation
) -> tuple[Float[Array, ""], tuple[Multipliers, Outcome]]:
    """The Lagrangian at the multipliers that suit x best, given a cost for leaving the last ones.

    That cost makes it smooth, and keeps its valleys wide however low the barrier is. The new multipliers come
    with it, and the outcome with smooth minima.
    """
    (old, minima), softness, give, scale = relaxation
    weights: list[Array] = []

    def least(values: Array) -> Array:
        # A weighted power mean, which suits values of any size.
        levels = jnp.log(jnp.where(values > negligible(values), values, negligible(values)))
        floor = jax.lax.stop_gradient(levels.min(axis=-1, keepdims=True))
        terms = minima[len(weights)] * jnp.exp((floor - levels) / give)
        total = terms.sum(axis=-1, keepdims=True)
        weights.append((1 - softness) * terms / total + softness / values.shape[-1])
        return jnp.exp(floor - give * jnp.log(total))[..., 0]

    outcome = score, slacks, guide = program.evaluate(x, least)
    slacks -= margin()
    new = jnp.minimum(
        _positive_root(old * (1 - slacks / give), softness * old / give),
        jnp.minimum(MOST_GROWTH * old, MOST_MULTIPLIER),
    )
    barrier = new * slacks - softness * jnp.log(new) + give * (new - old) ** 2 / (2 * old)
    value = scale * score + barrier.sum() + softness * guide - (1 + old.sum()) * program.drift(x) ** 2
    return value, (Multipliers(new, tuple(weights)), outcome)


def _positive_root(b: Array, c: Array) -> Array:
    """Of μ² − b·μ − c, without cancellation."""
    larger = (jnp.where(b > 0, b, -b) + jnp.sqrt(b**2 + 4 * c)) / 2
    return jnp.where(b > 0, larger, c / larger)


class Ascent(NamedTuple):
    x: Vector
    relaxation: Relaxation
    damping: Float[Array, ""]
    escape: Vector
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


def maximise(
    program: Program, starts: Float[Array, "starts n"], rank: Callable[[Vector], Float[Array, ""]]
) -> tuple[Vector, Ascent]:
    """The optimum that ranks best, with the derivatives that keep it one, and the state in which it was found.

    Of several starts, the last gives the score little weight. It finds feasible points that the score leads away from.
    """
    fixed, starts = jax.lax.stop_gradient((program, starts))
    steepest = jax.vmap(_steepness, (None, 0))(fixed, starts).max()
    scale = jnp.where(steepest > negligible(steepest), 1 / steepest, 1)
    scales = scale * jnp.ones(len(starts)).at[-1].set(CAUTION if len(starts) > 1 else 1)
    ends = jax.vmap(_climb, (None, 0, 0))(fixed, scales, starts)
    ranks = jnp.nan_to_num(jax.lax.stop_gradient(jax.vmap(rank)(ends.x)), nan=-jnp.inf)
    # Several starts reach one optimum, and of those one that has converged should count.
    is_settled_best = ends.converged & (ranks >= ranks.max() - margin() * abs(ranks.max()))
    chosen = jnp.where(is_settled_best.any(), jnp.where(is_settled_best, ranks, -jnp.inf), ranks).argmax()
    end = jax.tree.map(lambda leaf: leaf[chosen], ends)
    unknowns = ravel_pytree((end.x, end.relaxation.multipliers))[0]
    return end.x + as_root(_conditions, (program, end), 0 * unknowns)[: len(end.x)], end


def _steepness(program: Program, x: Vector) -> Float[Array, ""]:
    """The length of the score's slope, in the metric."""
    slope = finite(jax.grad(lambda x: program.evaluate(x, lowest).score)(x))
    factor, _ = _factor_damped(jnp.zeros((len(x), len(x))), program.metric(x), jnp.ones(()))
    return jnp.sqrt((slope * _solve(factor, slope[None])[0]).sum())


def _climb(program: Program, scale: Float[Array, ""], start: Vector) -> Ascent:
    softness, give, damping = jnp.array([FIRST_SOFTNESS, FIRST_GIVE, FIRST_DAMPING])
    relaxation = Relaxation(first_multipliers(program, start, FIRST_SOFTNESS), softness, give, scale)
    escape, no = jnp.cos(jnp.arange(len(start)) ** 2.0), jnp.array(False)
    state = Ascent(start, relaxation, damping, escape, jnp.int32(0), no, no)
    return iterate(_step, program, state, max_rounds=MAX_STEPS, cpu_tile=CPU_TILE)


def _step(program: Program, state: Ascent) -> Ascent:
    x, relaxation, metric = state.x, state.relaxation, program.metric(state.x)
    slope, change_along = jax.linearize(jax.grad(lambda x: smoothed(program, x, relaxation)[0]), x)
    slope, curvature = finite(slope), finite(jax.vmap(change_along)(jnp.eye(len(x))))
    factor, damping = _factor_damped(curvature, metric, state.damping)
    newton, escape = _solve(factor, jnp.stack([slope, (metric * state.escape).sum(axis=1)]))
    escape *= jax.lax.rsqrt((metric * escape * escape[:, None]).sum()) * jnp.where((escape * slope).sum() < 0, -1, 1)

    lengths, asides = jnp.array(TRIALS).T
    step = newton * jnp.minimum(1, LONGEST_STEP * jax.lax.rsqrt((metric * newton * newton[:, None]).sum()))
    options = x + lengths[:, None] * finite(step) + asides[:, None] * finite(escape)
    values, details = jax.vmap(smoothed, (None, 0, None))(program, options, relaxation)
    best = jnp.nan_to_num(values, nan=-jnp.inf).argmax()
    x, value, (multipliers, soft) = jax.tree.map(lambda leaf: leaf[best], (options, values, details))

    gain = jnp.maximum(value - values[0], (slope * newton).sum() / 2) * jnp.maximum(damping, 1)
    updated = relaxation._replace(multipliers=multipliers)
    tolerance = relaxation.softness * (1 + multipliers.constraints.sum())
    converged = _is_optimum(updated, gain, soft, program.evaluate(x, lowest))
    # After a step that was cut short, x says little about the multipliers.
    is_sound = (lengths[best] >= 1) | (gain < NEARLY_CENTRED * tolerance)
    relaxation = select(gain < tolerance, _harder(updated), select(is_sound, updated, relaxation))
    # Where the problem is not concave, multipliers swing for ever unless the constraints stiffen.
    swings = (abs(jnp.log(multipliers.constraints / state.relaxation.multipliers.constraints)) > SWING).any()
    stiffens = swings & (state.steps >= PATIENCE) & (relaxation.give > LEAST_SWINGING_GIVE)
    relaxation = relaxation._replace(give=relaxation.give * jnp.where(stiffens, STIFFENING, 1))
    done = converged | (damping > 1e14) | ~jnp.isfinite(value) | (state.steps + 1 >= MAX_STEPS)
    damping *= jnp.where(lengths[best] >= 1, 1 / DAMPING_GROWTH, jnp.where(lengths[best] >= 0.2, 1, DAMPING_GROWTH))
    return Ascent(x, relaxation, jnp.maximum(damping, LEAST_DAMPING), finite(escape), state.steps + 1, converged, done)


def _harder(relaxation: Relaxation) -> Relaxation:
    """Once the barrier is at its lowest, less give hastens multipliers that are slow to settle."""
    softness = jnp.maximum(relaxation.softness * HARDENING, margin() / 5)
    give = jnp.maximum(relaxation.give * jnp.where(softness < relaxation.softness, *GIVE_FACTORS), margin())
    return relaxation._replace(softness=softness, give=give)


def _is_optimum(relaxation: Relaxation, gain: Float[Array, ""], soft: Outcome, exact: Outcome) -> Bool[Array, ""]:
    """Whether steps gain nothing, the smooth minima are the true ones, and each constraint is met or past hope."""
    prices, softness = relaxation.multipliers.constraints, relaxation.softness
    is_lost, tolerance = prices >= MOST_MULTIPLIER, softness * (1 + prices.sum())
    gap = relaxation.scale * abs(soft.score - exact.score) + (prices * abs(soft.slacks - exact.slacks)).sum()
    spare = jnp.where(is_lost, 0, prices * (exact.slacks - margin())).max(initial=0)
    is_met = (softness <= margin() / 5) & (exact.slacks >= 0).all()
    is_hopeless = (softness <= 10 * margin()) & is_lost.any()
    return (gain < tolerance / 4) & (gap + spare < 5 * tolerance) & (is_met | is_hopeless)


def _one_at_a_time(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """LAPACK's batches can deadlock on a CPU."""
    return lambda *arguments: (sequential_vmap(function) if on_cpu() else function)(*arguments)


@_one_at_a_time
def _factor_damped(curvature: Array, metric: Array, damping: Array) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The Cholesky factor of damping·metric − curvature, with the damping raised until there is one."""

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping = state[1] * DAMPING_GROWTH
        return state[0] + 1, damping, jax.lax.linalg.cholesky(damping * metric - curvature, symmetrize_input=False)

    first = (jnp.int32(0), damping / DAMPING_GROWTH, jnp.full_like(metric, jnp.nan))
    _, damping, factor = loops.while_loop(lambda s: jnp.isnan(s[2][0, 0]) & (s[0] < MAX_RETRIES), attempt, first)
    return factor, damping


@_one_at_a_time
def _solve(factor: Float[Array, "n n"], rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    return finite(jax.scipy.linalg.cho_solve((factor, True), rows.T).T)


def _conditions(parameters: tuple[Program, Ascent], change: Vector) -> Vector:
    """Zero where the slope is and the multipliers stay. A faint pull settles what that leaves open, such as a phase."""
    program, end = parameters
    (last, unravel), count = ravel_pytree(end.relaxation.multipliers), len(end.x)
    step, multipliers = change[:count], last * jnp.exp(change[count:])
    relaxation = end.relaxation._replace(multipliers=unravel(multipliers))
    slope, (suggested, _) = jax.grad(smoothed, 1, has_aux=True)(program, end.x + step, relaxation)
    pull = jnp.append((jax.lax.stop_gradient(program.metric(end.x)) * step).sum(axis=1), change[count:])
    return jnp.append(slope, jnp.log(ravel_pytree(suggested)[0] / multipliers)) - margin() / 1000 * pull
