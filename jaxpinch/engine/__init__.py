"""How computations run: records, checks, batching and loops. Nothing here knows about radio."""

import os

import jax

from jaxpinch.engine import jax_internals, versions  # noqa: F401  They watch for forks and edits from here on.

# Link SNR is near 75 dB and phases reach 46,000 rad, which float32 barely resolves.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
