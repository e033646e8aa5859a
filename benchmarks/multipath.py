"""Multipath: its cost beside two ray tracers and in large plans, and how good `search` is in it."""

import importlib.util
import resource
import time

import jax
import numpy as np

import jaxpinch as jp
from benchmarks.harness import KEY, race, table
from benchmarks.ray_tracers import differt_gains, sionna_gains
from jaxpinch.placement.search.routes import plan_on_sketch
from tests.channels.rooms import between, furnished

SEARCH = "A link in `search`, with all else that it does"
PEER_LINKS, DROPS = 256, 1024


def against_ray_tracers():
    if not all(map(importlib.util.find_spec, ("sionna", "differt"))):
        print("\nThe ray tracers are left out; install them with: pip install sionna-rt differt")
        return
    system, known, room = furnished("hall")
    drops = jp.sample_drops(KEY, system, DROPS, 4, known.obstacles, user_height_m=1.0)
    positions = np.random.default_rng(0).uniform(0, 29, (DROPS, 4))
    user, antennas = room["users"][0][0], np.linspace([1, 2.5, 3], [29, 2.5, 3], PEER_LINKS)
    ours = np.ravel(jp.channel(*between(system, known.obstacles, antennas, [user])))
    contestants = {
        "Sionna RT": (sionna_gains(room["scene"], user, antennas, 2), PEER_LINKS),
        "DiffeRT": (differt_gains(room["scene"], user, antennas, 2), PEER_LINKS),
        "`channel`": (lambda: jp.channel(system, drops, positions), 16 * DROPS),
        SEARCH: (
            lambda: jp.solve(system, drops[:32]),
            32 * links_in_a_search(),
        ),
    }
    timings = race({name: call for name, (call, _) in contestants.items()}, rounds=5)
    costs = {name: timings[name].seconds / links for name, (_, links) in contestants.items()}
    peer = min(costs["Sionna RT"], costs["DiffeRT"])
    rows = [
        [name, f"{1e6 * cost:,.2f}", f"{peer / cost:,.1f}", f"{timings[name].first_seconds:.0f}"]
        for name, cost in costs.items()
    ]
    table(
        "A link with two reflections in the hall",
        ["", "µs", "Times as fast as the faster peer", "First call (s)"],
        rows,
    )
    search = timings[SEARCH].seconds / 32
    print(f"\nA whole search costs {search / peer:.0f} of the faster peer's links.")
    for name in ("Sionna RT", "DiffeRT"):
        print(f"{name} differs by {np.linalg.norm(timings[name].result - ours) / np.linalg.norm(ours):.1e}.")


def links_in_a_search(antennas=4, users=4):
    return (
        sum(stage.sweeps * chains * candidates for stage, chains, candidates in plan_on_sketch(16)) * antennas * users
    )


def quality():
    rows = []
    for name in ("hall", "warehouse", "office"):
        system, drops, room = furnished(name)
        blind = jp.solve(system.replace(propagation=None), drops).positions
        found = [
            jp.batch_sumrate(system, drops, blind),
            *(jp.solve(system, drops, m).sum_rate for m in ("grid", "search")),
        ]
        wide = system.replace(band=jp.Band(400e6, 16))
        found += [np.array(room["best_known"]), jp.batch_sumrate(wide, drops, room["best_positions_m"])]
        found += [jp.solve(wide, drops, method).sum_rate for method in ("search", jp.Search(effort=4))]
        rows.append([name, *(f"{rates.mean():.1f}" for rates in found)])
    header = ["Room", "Placed for line of sight", "`grid`", "`search`", "Best known"]
    table(
        "Sum rate with two reflections", [*header, "Band: the same positions", "Band: `search`", "Band: effort 4"], rows
    )


def office(count, concrete_share):
    """Walls of 4 m on a grid, of plasterboard or concrete, in a floor that grows with their number."""
    side = int(np.ceil(np.sqrt(count / 1.5)))
    corners_m = 4.0 * np.mgrid[:side, :side].reshape(2, -1).T
    lines_m = np.concatenate([np.stack([corners_m + step[::-1], corners_m + 4], 1) for step in 4 * np.eye(2)])
    starts_m, ends_m = np.random.default_rng(0).permutation(lines_m)[:count].swapaxes(0, 1)
    system = jp.System(length_m=4 * side + 1, width_m=4 * side + 1, noise_dbm=-90, propagation=jp.Multipath())
    heavy = round(count * concrete_share)
    light = jp.Walls(starts_m[heavy:], ends_m[heavy:], material="plasterboard")
    return system, (light, jp.Walls(starts_m[:heavy], ends_m[:heavy], material="concrete"))


def large_plans(sizes=((30, 0.3, 2048), (300, 0.3, 10_000), (300, 0, 64), (3000, 0.3, 4))):
    rows = []
    for count, concrete_share, num_drops in sizes:
        system, walls = office(count, concrete_share)
        drops = jp.sample_drops(KEY, system, num_drops, 4, walls, user_height_m=1.0)
        positions = jax.random.uniform(KEY, (num_drops, 4)) * system.length_m
        jp.batch_sumrate(system, drops[:16], positions[:16])
        started = time.perf_counter()
        jp.batch_sumrate(system, drops, positions).block_until_ready()
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        rows.append(
            [
                count,
                f"{concrete_share:.0%}",
                num_drops,
                f"{1e3 * (time.perf_counter() - started) / num_drops:,.2f}",
                f"{peak_gb:.2f}",
            ]
        )
    table(
        "`batch_sumrate` with two reflections",
        ["Walls", "Concrete", "Drops", "ms a drop", "Peak memory so far (GB)"],
        rows,
    )
