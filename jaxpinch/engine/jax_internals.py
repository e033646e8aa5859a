"""Every trick that leans on what JAX does not promise, each with its reason and a plain fallback."""

import contextlib
import os
import re
import sys
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

CPU_OPTIONS: dict[str, Any] = {
    # XLA leaves half of an AVX-512 register unused unless asked.
    "xla_cpu_prefer_vector_width": 512,
    # The older code generator, which JAX 0.10 still has, takes two thirds of the time for code as fast.
    "xla_cpu_use_fusion_emitters": False,
}
ON_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""Where each core has a chunk of its own, splitting an operation among them only makes them wait."""
_refused: set[str] = set()
VECTORISES_SHORT_LOOPS = jax.__version_info__ >= (0, 11)
"""JAX 0.10 unrolls a loop over 16 drops or fewer instead. A wrong guess costs speed alone."""


def _trace_state() -> object:
    try:
        from jax.extend.core import get_opaque_trace_state
    except ImportError:
        return None
    return get_opaque_trace_state()


with getattr(jax.core, "eval_context", contextlib.nullcontext)():
    _NOT_TRANSFORMED = _trace_state()


def is_transformed(arguments: PyTree = ()) -> bool:
    """Whether a caller's `jit`, `vmap` or `grad` is at work, so that threads cannot share the work.

    The fallback looks for tracers among the `arguments`, and in a new value, which is one under `jit`.
    """
    if (state := _trace_state()) is not None:
        return bool(state != _NOT_TRANSFORMED)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in (*jax.tree.leaves(arguments), jnp.sin(0.0)))


def is_debugging() -> bool:
    """Whether a switch is on that only a plain `jit` heeds."""
    return any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))


def calls_batched_lapack(program_text: str) -> bool:
    """jaxlib hangs if every thread of its pool is inside such a call, and only the program's text shows one.

    A call that is not marked as unbatched counts, so a new format costs speed and cannot hang.
    """
    return any('num_batch_dims = "0"' not in call for call in re.findall(r"custom_call.*lapack.*", program_text))


def in_single_kernel(output: Array) -> Array:
    """Ask XLA to emit the call that made `output` as one kernel, as launching its operations costs more than they do.

    It is only a hint, which JAX 0.12 mostly infers and JAX 0.10 does not. Without it the numbers are the same.
    XLA aborts on such a call with an operand that is not used, and may refuse a sort, a scatter, a matrix product or
    a long reduction.
    """
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return output
    return set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")


def compile_for_cpu(lowered: jax.stages.Lowered, on_one_core: bool = False) -> jax.stages.Compiled:
    """With those of the CPU's options that this JAX knows and the user has not set in `XLA_FLAGS`."""
    wanted = CPU_OPTIONS | (ON_ONE_CORE if on_one_core else {})
    options = {
        name: wanted[name] for name in sorted(wanted.keys() - _refused) if name not in os.environ.get("XLA_FLAGS", "")
    }
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if not (unknown := {name for name in options if name in str(error)}):
            raise
    _refused.update(unknown)
    return compile_for_cpu(lowered, on_one_core)


def varying_axes(tree: PyTree) -> frozenset[str]:
    """The axes of a caller's `shard_map` along which any of these arrays or types differs between devices.

    JAX has moved this attribute before. If it is gone, none are found, and the caller needs `check_vma=False`.
    """
    types = (leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf) for leaf in jax.tree.leaves(tree))
    sets = (kind.mat.varying if hasattr(kind, "mat") else getattr(kind, "vma", ()) for kind in types)
    return frozenset().union(*sets)


_forks = {"backend_was_running": False, "is_child": False}


def _before_fork() -> None:
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forks["backend_was_running"] = getattr(bridge, "backends_are_initialized", lambda: True)()


if sys.platform != "win32":
    os.register_at_fork(
        before=_before_fork, after_in_child=lambda: _forks.update(is_child=_forks["backend_was_running"])
    )


def lost_its_threads() -> bool:
    """Whether this process was forked from one where JAX had begun to compute. It would hang. If in doubt, yes."""
    return _forks["is_child"]
