"""`python -m benchmarks [name ...]` prints every table, or the named ones, as Markdown."""

import argparse
import ctypes
import os
import pkgutil
import sys

# By name, so that each benchmark imports only what it needs.
BENCHMARKS = {
    "scoring": "scoring:against_batch_size",
    "sizes": "scoring:larger_systems",
    "optima": "optima:without_target",
    "optima-target": "optima:with_target",
    "release": "release:against_release",
    "peer": "peer:against_torch",
    "user-arrays": "user_arrays:against_numpy",
    "bcd": "discrete:against_numpy",
    "bcd-scaling": "discrete:scaling",
    "discrete": "discrete:all_methods",
    "continuous": "continuous:all_methods",
    "problems": "problems:searches",
    "receivers": "receivers:against_cvxpy",
    "environment": "continuous:environment",
    "ddpg": "continuous:ddpg",
    "solver": "continuous:solver",
    "rl-placement": "rl:placement",
    "rl-mobile": "rl:mobile",
    "rl-general": "rl:general_policy",
    "observers-placement": "observers:placement",
    "observers-queues": "observers:queues",
    "tasks": "observers:speed",
    "rooms": "rooms:feature_costs",
    "plans": "plans:large_plans",
    "bound": "plans:bound",
    "multipath-peers": "multipath:against_ray_tracers",
    "multipath-quality": "multipath:quality",
    "multipath-plans": "multipath:large_plans",
    "reflections": "reflections:conclusions",
    "explore": "browser:drag_delay",
    "float32": "precision:float32",
    "memory": "resources:memory",
    "start-up": "resources:start_up",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"gpu, which runs alone, or any of {', '.join(BENCHMARKS)}")
parser.add_argument("--compare-with", type=ctypes.CDLL, help="a shared library to add to 'scoring'; see scoring.native")
arguments = parser.parse_args()
if arguments.names == ["gpu"]:
    sys.exit(not pkgutil.resolve_name("benchmarks.gpu:main")())
if unknown := set(arguments.names) - BENCHMARKS.keys():
    parser.error(f"unknown benchmarks, or gpu among others: {', '.join(unknown)}")
# Times for compiling must not depend on what earlier runs have kept.
os.environ["JAXPINCH_CACHE"] = "off"
print(pkgutil.resolve_name("benchmarks.harness:hardware")())
for name in arguments.names or BENCHMARKS:
    pkgutil.resolve_name(f"benchmarks.{BENCHMARKS[name]}")(*[arguments.compare_with] * (name == "scoring"))
