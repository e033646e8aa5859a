"""A cheap model of a large plan, to rank layouts with: mean powers from a grid of antennas to the known receivers."""

import math

import jax.numpy as jnp
import numpy as np
import shapely
from jaxtyping import Array, Complex, Float, Int
from scipy.spatial import KDTree

from jaxpinch.channels import Antennas, Propagation, air_of, mean_link_powers
from jaxpinch.channels.links import Links, Site
from jaxpinch.engine import map_drops, phasor
from jaxpinch.scene import Drops, System, count_parts, one_drop
from .premises import Premises

MOST_RECEIVERS = 2048
MOST_CELLS = 1500
FINEST_PITCH_M = 0.3
CELLS_AT_ONCE = 8
MOST_FACES_IN_FULL = 200


class Tabulated(Propagation):
    """Each link has the mean power of its receiver from the nearest cell, and the phase of a straight path."""

    receivers_m: Float[Array | np.ndarray, "R 2"]
    amplitudes: Float[Array | np.ndarray, "R cells"]
    cell_at: Int[Array, "columns rows"]
    pitch_m: float

    def prepare(self, site: Site) -> Int[Array, " M"]:
        return ((site.drop.users[:, None] - self.receivers_m) ** 2).sum(axis=-1).argmin(axis=1)

    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        origin_m = links.site.system.origin_m
        column, row = (
            ((x_m - low_m) / self.pitch_m).astype(jnp.int32) for x_m, low_m in zip(links.antenna, origin_m, strict=True)
        )
        cell = jnp.asarray(self.cell_at).at[column, row].get(mode="clip", wrap_negative_indices=False)
        amplitude = jnp.asarray(self.amplitudes)[links.prepared_by(self).reshape(links.user[0].shape), cell]
        return amplitude * phasor(-links.length_m / links.wavelength_m)


def drops_that_fit_a_table(drops: Drops) -> Drops:
    return drops[: max(1, int(MOST_RECEIVERS * _share(drops)) // _points(drops)[0].shape[1])]


def tabulated(system: System, drops: Drops, premises: Premises) -> Tabulated:
    """For drops that share their obstacles."""
    pitch_m = max(FINEST_PITCH_M, math.sqrt(premises.open_floor.area / (MOST_CELLS * _share(drops))))
    axes = (
        low_m + (np.arange(math.ceil(side_m / pitch_m)) + 0.5) * pitch_m
        for low_m, side_m in zip(system.origin_m, (system.length_m, system.width_m), strict=True)
    )
    grid_m = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    is_free = shapely.intersects_xy(premises.open_floor.difference(premises.walls), grid_m[..., 0], grid_m[..., 1])
    cells_m = grid_m[is_free] if is_free.any() else grid_m.reshape(-1, 2)
    points_m, heights_m = (values.reshape(-1, *values.shape[2:]) for values in _points(drops))
    everyone = Drops.unchecked(users=points_m, user_heights=heights_m, obstacles=one_drop(drops).obstacles, key=None)
    coarse = air_of(system).coarser(count_parts(drops.obstacles))
    shared = (system.replace_unchecked(propagation=coarse, fading=None, blockage=None), everyone)
    powers = map_drops(_powers, shared, cells_m, bytes_per_drop=1024 * len(points_m), chunk_size=CELLS_AT_ONCE)
    cell_at = KDTree(cells_m).query(grid_m)[1].astype(np.int32)
    return Tabulated(points_m, np.sqrt(np.asarray(powers, np.float32).T), cell_at, pitch_m)


def _share(drops: Drops) -> float:
    """Of the cells and of the receivers. Among more faces, a smaller table keeps the time in bounds."""
    return min(1.0, math.sqrt(MOST_FACES_IN_FULL / count_parts(drops.obstacles)))


def _points(drops: Drops) -> tuple[Float[np.ndarray, "n R 2"], Float[np.ndarray, "n R"]]:
    """The places and heights of the users and of all other receivers."""
    groups = [drops, *(drops.of_group(name) for name in drops.others or ())]
    heights_m = [np.zeros(one.users.shape[:2]) if one.user_heights is None else one.user_heights for one in groups]
    return np.hstack([one.users for one in groups]), np.hstack(heights_m)


def _powers(shared: tuple[System, Drops], cell_m: Float[Array, "2"]) -> Float[Array, " R"]:
    return mean_link_powers(*shared, Antennas(cell_m[0], cell_m[1], jnp.zeros(()), jnp.array(0), jnp.array(0)))
