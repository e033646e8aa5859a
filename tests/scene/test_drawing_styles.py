"""A wall gives the same links, loss and bound however it is drawn."""

import jax
import numpy as np
import pytest
import shapely

import jaxpinch as jp
from tests.support import links_of, slow

FEEDS, ENDS = np.array([[0.0, 2], [0, 12], [3, 0]]), np.array([[30.0, 2], [30, 12], [3, 20]])
OUTER = np.array([[10.0, 5], [20, 5], [20, 15], [10, 15]])
INNER = np.array([[10.5, 5.5], [19.5, 5.5], [19.5, 14.5], [10.5, 14.5]])
LOW = {"loss_db": 7, "heights": 1.7}


class Frame:
    """A turn and a shift of the whole scene."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.angle_deg, self.shift_m = (rng.uniform(0, 360), rng.uniform(-500, 500, 2)) if seed else (0.0, np.zeros(2))

    def __call__(self, points):
        turned = np.asarray(points, float) @ [1, 1j] * np.exp(1j * np.radians(self.angle_deg))
        return np.stack([turned.real, turned.imag], -1) + self.shift_m

    def system(self):
        waveguides = jp.Waveguides(self(FEEDS), self(ENDS))
        room = {"origin_m": self.shift_m - 40, "length_m": 80, "width_m": 80}
        return jp.System(waveguides=waveguides, noise_dbm=-90, target_rate=0, **room)


def thin_wall(frame, pieces, **fields):
    points = frame(np.linspace([0, 12], [30, 12], pieces + 1))
    starts, ends = points[:-1].copy(), points[1:].copy()
    starts[::2], ends[::2] = points[1:][::2], points[:-1][::2]
    return jp.Walls(starts, ends, **fields)


def thick_wall(frame, pieces, **fields):
    centers = np.stack([(np.arange(pieces) + 0.5) * 30 / pieces, np.full(pieces, 7.5)], -1)
    return jp.Boxes(frame(centers), [30 / pieces, 0.5], frame.angle_deg, **fields)


def ring(frame, pieces, **fields):
    """One outline with a slit, two halves, or four mitred sides."""
    if pieces == 1:
        return jp.Polygons([frame([*OUTER, OUTER[0], INNER[0], *INNER[::-1]])], **fields)
    corners = np.arange(4 // pieces + 1)
    runs = [(corners + first) % 4 for first in range(0, 4, 4 // pieces)]
    outlines = [frame([*OUTER[run], *INNER[run[::-1]]]) for run in runs]
    return jp.Polygons([outlines[0][::-1], *outlines[1:]], **fields)


def on_the_lattice(seed):
    """Whole metres, so that many links pass exactly through joints, tips and corners."""
    rng = np.random.default_rng(seed)
    users = rng.integers([0, 0], [31, 21], (4096, 2)).astype(float)
    users = users[~shapely.intersects(shapely.LinearRing(OUTER), shapely.points(users))][:1024]
    return users.reshape(-1, 4, 2), rng.integers(0, 21, (256, 3)).astype(float)


def losses_db(system, users, obstacles, positions):
    through, free = (abs(jp.channel(system, jp.Drops(users, one), positions)) for one in (obstacles, None))
    return -20 * np.log10(np.maximum(through / free, 1e-30))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "fields"),
    [(thin_wall, {}), (thin_wall, LOW), (thick_wall, {}), (thick_wall, LOW), (ring, {}), (ring, {"loss_db": 7})],
)
def test_turning_moving_and_splitting_change_no_loss_and_no_bound(draw, fields):
    users, positions = on_the_lattice(0)

    def measure(seed, pieces):
        frame = Frame(seed)
        system, obstacles = frame.system(), draw(frame, pieces, **fields)
        bound = jp.upper_bound(system, jp.Drops(frame(users[:32]), obstacles), cells=47)
        return losses_db(system, frame(users), obstacles, positions), bound

    whole = measure(0, 1)
    assert whole[0].min() < 1e-9 and whole[0].max() > 6
    for seed, pieces in [(0, 4), (1, 1), (2, 4), (3, 4)]:
        loss_db, bound = measure(seed, pieces)
        np.testing.assert_allclose(loss_db, whole[0], atol=1e-6)
        np.testing.assert_allclose(bound, whole[1], rtol=1e-6)


@pytest.mark.parametrize("pieces", [slow(1), 2, 4])
def test_loss_is_charged_for_each_crossing(pieces):
    system, rng = jp.System(3), np.random.default_rng(0)
    office = ring(Frame(0), pieces, loss_db=10)
    drops, positions = jp.sample_drops(jax.random.key(0), system, 256, 4, office), rng.uniform(0, 30, (256, 3))
    inside = shapely.intersection(links_of(system, drops, positions), shapely.Polygon(OUTER, [INNER]))
    counts = np.where(shapely.is_empty(inside), 0, shapely.get_num_geometries(inside))
    assert set(counts.ravel()) == {0, 1, 2}
    np.testing.assert_allclose(losses_db(system, drops.users, office, positions), 10 * counts, atol=1e-6)


def test_abutting_solids_of_different_losses_are_each_charged():
    system, centers = jp.System(1, waveguide_y_m=[2.0]), [[15, 7.25], [15, 7.75]]
    for loss_db, total_db in ([3, 5], 8), ([4, 4], 4):
        layers = jp.Boxes(centers, [30, 0.5], loss_db=loss_db)
        assert losses_db(system, [[[9, 15]]], layers, [5]).item() == pytest.approx(total_db)


@pytest.mark.parametrize("seed", range(3))
def test_a_waveguide_along_a_wall_reaches_both_of_its_sides(seed):
    frame, rng = Frame(seed), np.random.default_rng(seed)
    drops = jp.Drops(frame(rng.uniform(0, 20, (256, 4, 2))), thin_wall(frame, 4))
    assert jp.line_of_sight(frame.system(), drops, rng.uniform(0, 20, (256, 3)))[:, 1].all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*inside a pillar")
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_is_the_best_of_a_scan_among_walls_and_solids(seed):
    """With one user and one waveguide, no position may pass the bound, and the best comes close to it."""
    frame, rng = Frame(seed), np.random.default_rng(seed)
    system = frame.system().replace(waveguides=jp.Waveguides(frame(FEEDS[:1]), frame(ENDS[:1])))
    corners = frame(rng.integers(0, 21, (2, 6, 2)))
    obstacles = (
        jp.Walls(*corners, loss_db=rng.uniform(1, 9, 6), heights=rng.uniform(1, 4, 6)),
        thin_wall(frame, 4, loss_db=11),
        thick_wall(frame, 4, loss_db=5, heights=[3, 2, 2, 1]),
        ring(frame, 2, loss_db=4),
        jp.Polygons([frame(rng.integers(0, 21, (5, 2)))], loss_db=3),
    )
    users = frame(rng.integers(0, 41, (64, 1, 2)) / 2)
    scan_m = np.linspace(0, 30, 3001)
    scanned = jp.Drops(np.repeat(users, len(scan_m), axis=0), obstacles)
    best = np.reshape(jp.batch_sumrate(system, scanned, np.tile(scan_m, 64)[:, None], "mrc"), (64, -1)).max(axis=1)
    gaps = jp.upper_bound(system, jp.Drops(users, obstacles), cells=2048) - best
    assert gaps.min() >= 0 and np.median(gaps) < 0.01
