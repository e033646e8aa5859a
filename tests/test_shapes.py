"""One pass in which the shape annotations are checked. Shapes are known once traced, so nothing is compiled."""

import pytest

from tests.support import run_python

TOUR = """
import gc, jaxtyping, tests.shape_checker
gc.disable()
jaxtyping.install_import_hook("jaxpinch", "tests.shape_checker.check_shapes")
import jax, jaxpinch as jp
from jaxpinch.beamforming.serving import BEAMFORMERS
from jaxpinch.placement.methods import resolve_method
from tests import shape_checker, test_pinned
from tests.support import KEY, METHODS, SMALL_METHODS

def trace(function, system, *arguments, users=2, **options):
    drops = jp.sample_drops(KEY, system, 5, users, test_pinned.OBSTACLES)
    jax.eval_shape(lambda: function(system, drops, *arguments, **options))

for name in METHODS:
    method = resolve_method(SMALL_METHODS.get(name, name))
    trace(jp.solve, jp.System(3), method, "mrc" if method.uses_beamformer and name != "search" else "wmmse")
for name in BEAMFORMERS:
    trace(jp.solve, jp.System(1 if name == "noma" else 3), "closest", name, objective="energy-efficiency")
for settings in test_pinned.SYSTEMS.values():
    trace(jp.solve, jp.System(3, **settings), "grid", "rzf")
trace(jp.solve, jp.System(3), objective="max-min")
trace(jp.solve, jp.System(3), "closest", users=12)
trace(jp.rollout, jp.System(3), jp.load_policy("mobile"), "mrc", motion=jp.Motion(antenna_speed_m_per_s=1))
echoing = jp.System(3, propagation=jp.Multipath(), band=jp.Band(4e8, 5), uncertainty=jp.Uncertainty(user_m=0.1))
for method in ((jp.Search(0.5), "rzf"), ("fix-antenna",), ("conventional-array",)):
    trace(jp.solve, echoing, *method)
trace(jp.paths, echoing, [1, 2, 3])
trace(jp.upper_bound, jp.System(3))
among = jp.sample_drops(KEY, jp.System(3), 5, 2, others={"targets": 2, "eavesdroppers": 3})
limits = (jp.AtMost(jp.Localisation([[1, 1], [9, 9]]), 1), jp.AtLeast("illumination", 1e-9))
objective = jp.SubjectTo(jp.Secrecy(pooled=True, jamming=True), *limits)
jax.eval_shape(lambda: jp.solve(jp.System(3, target_rate=[1, 2]), among, jp.Search(0.2), objective=objective))
assert not shape_checker.faults, "\\n".join(sorted(shape_checker.faults))
print(len(shape_checker.checked))
"""


@pytest.mark.slow
def test_arrays_have_the_shapes_that_their_annotations_state():
    assert int(run_python(TOUR)) > 200
