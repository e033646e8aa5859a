"""Each trick that leans on JAX's internals, and its fallback."""

import sys

import jax
import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch.engine import jax_internals
from jaxpinch.engine.settings import jax_settings
from tests.support import random_scene

pytestmark = pytest.mark.older_jax


@pytest.mark.slow
def test_without_the_trace_state_transformations_still_work(monkeypatch):
    system, drops, positions = random_scene(0, 6, 2, 2)

    def total(positions):
        return jp.batch_sumrate(system, drops, positions, "mrc").sum()

    expected = jax.value_and_grad(total)(positions)
    monkeypatch.setattr(jax_internals, "_trace_state", lambda: None)
    assert not jax_internals.is_transformed(positions)
    np.testing.assert_allclose(jax.grad(total)(positions), expected[1])
    assert jax.jit(lambda: total(positions))() == pytest.approx(float(expected[0]))


def test_a_batched_lapack_call_is_found_even_in_a_new_format():
    one, many = (jax.jit(jax.numpy.linalg.cholesky).lower(np.ones(shape)).as_text() for shape in ((2, 2), (3, 2, 2)))
    assert not jax_internals.calls_batched_lapack(one) and jax_internals.calls_batched_lapack(many)
    assert jax_internals.calls_batched_lapack(many.replace("num_batch_dims", "renamed"))


def test_hints_that_jax_drops_are_done_without(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    monkeypatch.setitem(jax_internals.CPU_OPTIONS, "xla_cpu_no_such_option", 1)
    lowered = jax.jit(lambda x: jax_internals.in_single_kernel(2 * x)).lower(1.0)
    assert jax_internals.compile_for_cpu(lowered)(2.0) == 4


def test_a_program_is_not_reused_under_other_optimisations():
    before = jax_settings()
    jax.config.update("jax_disable_most_optimizations", False)
    after = jax_settings()
    jax.config.update("jax_disable_most_optimizations", True)
    assert before != after
