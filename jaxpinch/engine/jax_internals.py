"""Every trick that leans on what JAX does not promise, each with its reason and a plain fallback."""

import contextlib
import os
import re
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

VECTOR_WIDTH_FLAG = "xla_cpu_prefer_vector_width"


def _trace_state() -> Any:
    try:
        from jax.extend.core import get_opaque_trace_state
    except ImportError:
        return None
    return get_opaque_trace_state()


with getattr(jax.core, "eval_context", contextlib.nullcontext)():
    _NOT_TRANSFORMED = _trace_state()


def is_transformed(arguments: Any = ()) -> bool:
    """Whether a caller's `jit`, `vmap` or `grad` is at work, so that threads cannot share the work.

    The fallback looks for tracers among the `arguments`, and in a new value, which is one under `jit`.
    """
    if (state := _trace_state()) is not None:
        return bool(state != _NOT_TRANSFORMED)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in (*jax.tree.leaves(arguments), jnp.sin(0.0)))


def calls_batched_lapack(program_text: str) -> bool:
    """jaxlib hangs if every thread of its pool is inside such a call, and only the program's text shows one.

    A call that is not marked as unbatched counts, so a new format costs speed and cannot hang.
    """
    return any('num_batch_dims = "0"' not in call for call in re.findall(r"custom_call.*lapack.*", program_text))


def in_single_kernel(output: Array) -> Array:
    """Ask XLA to emit the call that made `output` as one kernel, as launching its operations costs more than they do.

    It is only a hint, which JAX 0.12 mostly infers and JAX 0.10 does not. Without it the numbers are the same.
    """
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return output
    return set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")


def compile_for(lowered: Any, device: Any) -> Any:
    """XLA leaves half of an AVX-512 register unused unless asked. A user's own flag wins, and so does a refusal."""
    if device.platform == "cpu" and VECTOR_WIDTH_FLAG not in os.environ.get("XLA_FLAGS", ""):
        try:
            return lowered.compile({VECTOR_WIDTH_FLAG: 512})
        except jax.errors.JaxRuntimeError as error:
            if VECTOR_WIDTH_FLAG not in str(error):
                raise
    return lowered.compile()
