"""`python -m benchmarks [name ...]` prints every table, or the named ones, as Markdown."""

import argparse
import ctypes
import os

from benchmarks import (
    browser,
    continuous,
    discrete,
    multipath,
    optima,
    peer,
    plans,
    precision,
    problems,
    receivers,
    reflections,
    release,
    resources,
    rl,
    rooms,
    scoring,
)
from benchmarks.harness import hardware

BENCHMARKS = {
    "scoring": scoring.against_batch_size,
    "sizes": scoring.larger_systems,
    "optima": optima.without_target,
    "optima-target": optima.with_target,
    "release": release.against_release,
    "peer": peer.against_torch,
    "bcd": discrete.against_numpy,
    "bcd-scaling": discrete.scaling,
    "discrete": discrete.all_methods,
    "continuous": continuous.all_methods,
    "problems": problems.searches,
    "receivers": receivers.against_cvxpy,
    "environment": continuous.environment,
    "ddpg": continuous.ddpg,
    "solver": continuous.solver,
    "rl-placement": rl.placement,
    "rl-mobile": rl.mobile,
    "rl-general": rl.general_policy,
    "rooms": rooms.feature_costs,
    "plans": plans.large_plans,
    "bound": plans.bound,
    "multipath-peers": multipath.against_ray_tracers,
    "multipath-quality": multipath.quality,
    "multipath-plans": multipath.large_plans,
    "reflections": reflections.conclusions,
    "explore": browser.drag_delay,
    "float32": precision.float32,
    "memory": resources.memory,
    "start-up": resources.start_up,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=", ".join(BENCHMARKS))
parser.add_argument("--compare-with", type=ctypes.CDLL, help="a shared library to add to 'scoring'; see scoring.native")
arguments = parser.parse_args()
if unknown := set(arguments.names) - BENCHMARKS.keys():
    parser.error(f"unknown benchmarks: {', '.join(unknown)}")
# Times for compiling must not depend on what earlier runs have kept.
os.environ["JAXPINCH_CACHE"] = "off"
print(hardware())
for name in arguments.names or BENCHMARKS:
    BENCHMARKS[name](*[arguments.compare_with] * (name == "scoring"))
