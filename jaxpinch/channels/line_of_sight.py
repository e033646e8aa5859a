"""The paper's model, and the least loss that obstacles cause in it anywhere in each cell of a waveguide.

Seen from a user, a straight side shades one interval of the waveguide. A sweep over the intervals' ends adds up their
losses as `blockage.py` does, so it does not matter in how many pieces a wall is drawn.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxpinch.engine import Number, from_db, phasor, root
from jaxpinch.scene import AT_A_WALL, Boxes, Polygons, Walls, nudged, side_of, tolerance_m
from jaxpinch.scene.obstacles import Cylinders, Obstacles, Shapes, Sides, fold_obstacles, shapes_of
from .blockage import NUDGES, crossings, hits, seams_of, share_let_through, sides_of, smooth_share_let_through
from .links import Links, Site
from .model import Paths, Propagation, free_space_amplitude, not_covered

OPAQUE_DB = 4096.0
"""Its power rounds to zero."""


class LineOfSight(Propagation):
    """The direct ray alone: α·(λ/4πr)·exp(−2πj·r/λ), where α is the share that the obstacles let through.

    It is the default. With `System(sharpness_per_m=...)`, shadows have soft edges.
    """

    def prepare(self, site: Site) -> Sides | None:
        return seams_of(site.drop.obstacles)

    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        return LineOfSight.fed_gains(self, links, 1.0, 0.0)

    def fed_gains(self, links: Links, amplitude: Number, turns: Number) -> Complex[Array, "M ..."]:
        length_m = links.length_m
        wave = self._at_one_metre(links) * amplitude * phasor(turns - length_m / links.wavelength_m)
        # Dividing both parts last, by one value, makes XLA store the result.
        return jax.lax.complex(wave.real / length_m, wave.imag / length_m)

    def powers(self, links: Links) -> Float[Array, "M ..."]:
        return self._at_one_metre(links) ** 2 / links.squared_length_m2

    def scattering_amplitudes(self, links: Links, gains: Complex[Array, "M ..."]) -> Float[Array, "M ..."]:
        return free_space_amplitude(links.wavelength_m) / links.length_m

    def paths(self, links: Links, most: int) -> Paths:
        amplitude = self._at_one_metre(links) / links.length_m
        ends = [
            jnp.stack([jnp.broadcast_to(x, links.shape) for x in (*xy, z)], -1) for xy, z in (links[:2], links[2:4])
        ]
        length_m, exists = jnp.broadcast_to(links.length_m, links.shape), amplitude > 0
        points_m = jnp.stack(ends, -2) * exists[..., None, None]
        return Paths(
            (length_m * exists)[..., None], amplitude[..., None] + 0j, points_m[..., None, :, :], exists.astype(int)
        )

    def ceilings(self, first: Links, last: Links, nearest: Links) -> Float[Array, "M K cells"]:
        if first.site.system.sharpness_per_m is not None:
            raise not_covered("a system with sharpness_per_m; leave it out")
        for group in shapes_of(first.obstacles):
            if type(group) not in (Cylinders, Boxes, Walls, Polygons):
                raise not_covered(f"{type(group).__name__}, which may not be convex; give its outline as Polygons")
        through = most_let_through(first.obstacles, *(Links(*links[:4]) for links in (first, last)))
        return through * free_space_amplitude(first.wavelength_m) ** 2 / nearest.squared_length_m2

    def _at_one_metre(self, links: Links) -> Float[Array, "M ..."]:
        if (sharpness_per_m := links.site.system.sharpness_per_m) is None:
            through = share_let_through(links.obstacles, links.prepared_by(self), links)
        else:
            through = smooth_share_let_through(links.obstacles, links, sharpness_per_m)
        return through * free_space_amplitude(links.wavelength_m)


def most_let_through(obstacles: Shapes, first: Links, last: Links) -> Float[Array, "M K cells"]:
    """A share of the power. Each waveguide's cells are end to end, from the antennas of `first` to those of `last`."""
    obstacles, first, last = jax.lax.stop_gradient((obstacles, first, last))
    round_ones = [group for group in shapes_of(obstacles) if group.sides() is None]
    straight = [group for group in shapes_of(obstacles) if group.sides() is not None]

    def attenuate(power: Array, one: Obstacles) -> Array:
        # What is convex and cuts the links from both ends of a cell cuts those from between.
        return power * jnp.where(hits(one, first) & hits(one, last), from_db(-_loss_db(one)), 1)

    through = fold_obstacles(attenuate, jnp.ones(first.shape), round_ones)
    if (sides := sides_of(straight)) is None:
        return through
    cell_starts, cell_ends = (jnp.stack(jnp.broadcast_arrays(*links.antenna), axis=-1) for links in (first, last))
    users = Links(first.user, first.antenna_z_m, first.user, first.user_z_m + jnp.zeros(first.user[0].shape))

    def add_if_inside(losses: Array, one: Obstacles) -> Array:
        return losses + jnp.stack([crossings(one, users, nudge) for nudge in NUDGES], -1) * _steps(_loss_db(one))

    inside = fold_obstacles(add_if_inside, jnp.zeros((*users.shape, len(NUDGES)), int), straight)
    seams = seams_of(obstacles)

    def for_user(x_m: Array, y_m: Array, z_m: Array, inside: Array) -> Int[Array, "K cells"]:
        user = Links((x_m, y_m), first.antenna_z_m, (x_m, y_m), z_m)
        return jax.vmap(lambda *cells: _sweep(sides, seams, user, inside, *cells))(cell_starts, cell_ends[:, -1])

    least = jax.vmap(for_user)(*(jnp.asarray(values)[:, 0, 0] for values in (*users.user, users.user_z_m, inside)))
    return through * from_db(-jnp.maximum(least, 0) * _step_db())


def _loss_db(one: Obstacles) -> Float[Array, ""]:
    return jnp.array(jnp.inf) if one.loss_db is None else one.loss_db


def _step_db() -> float:
    """Losses are counted in whole steps, so that the sweep's long sums are exact."""
    return 2**16 * float(jnp.finfo(float).eps)


def _steps(loss_db: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return (jnp.minimum(loss_db, OPAQUE_DB) / _step_db()).astype(int)


def _sweep(
    sides: Sides,
    seams: Sides | None,
    user: Links,
    inside: Int[Array, " nudges"],
    cell_starts: Float[Array, "cells 2"],
    far_end: Float[Array, "2"],
) -> Int[Array, " cells"]:
    """Along one waveguide, whose places are shares of its length."""
    feed, places, changes = cell_starts[0], [], []
    for column, nudge in enumerate(NUDGES):
        for edges, sign in [(sides, 1)] if seams is None else [(sides, 1), (seams, -1)]:
            places += _shaded(edges, user, feed, far_end, nudge, is_seam=sign < 0)
            change = sign * _steps(edges.loss_db)[:, None] * (jnp.arange(len(NUDGES)) == column)
            changes += [change, -change]
    order = jnp.argsort(jnp.concatenate(places))
    events = jnp.concatenate(places)[order]
    levels = jnp.cumsum(jnp.vstack([inside, jnp.concatenate(changes)[order]]), axis=0).max(axis=1)

    starts = root(((cell_starts - feed) ** 2).sum(axis=1) / ((far_end - feed) ** 2).sum())
    cells = jnp.where((events > 0) & (events <= 1), jnp.searchsorted(starts, events) - 1, len(starts))
    return levels[jnp.searchsorted(events, starts, side="right")].at[cells].min(levels[1:], mode="drop")


def _shaded(
    sides: Sides, user: Links, feed: Float[Array, "2"], far_end: Float[Array, "2"], nudge: int, is_seam: bool
) -> list[Float[Array, " E"]]:
    """From where to where along the waveguide each side is charged; both are infinite if it never is."""
    edge, spot = (sides.starts.T, sides.ends.T), nudged(user.user, nudge)
    to_user, below = side_of(edge, spot), user.share_below(sides.heights)
    facing = jnp.sign(to_user)
    margin = ~sides.is_solid * (AT_A_WALL + 1) * tolerance_m() * abs(sides.ends - sides.starts).sum(axis=1)

    def conditions(end: Float[Array, "2"]) -> Float[Array, "3 E"]:
        """Positive where the link passes between the side's ends, and its low part starts beyond it. All are linear."""
        link = (nudged((end[0], end[1]), nudge), spot)
        beyond = -facing * (to_user + below * (side_of(edge, link[0]) - to_user)) - margin
        return jnp.stack([facing * side_of(link, edge[0]), -facing * side_of(link, edge[1]), beyond])

    at_feed, at_end = conditions(feed), conditions(far_end)
    zeros = at_feed / jnp.where(at_feed == at_end, 1, at_feed - at_end)
    low = jnp.where((at_feed <= 0) & (at_end > 0), zeros, -1).max(axis=0)
    high = jnp.where((at_feed > 0) & (at_end <= 0), zeros, 2).min(axis=0)
    # A solid is charged where a link comes out of it.
    is_charged = (abs(to_user) > margin) & (is_seam | ~sides.is_solid | (to_user < 0)) & user.get_down_to(sides.heights)
    is_charged &= ((at_feed > 0) | (at_end > 0)).all(axis=0) & (low < high)
    return [jnp.where(is_charged, end, jnp.inf) for end in (low, high)]
