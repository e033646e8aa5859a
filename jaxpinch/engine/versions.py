"""What stored work must have been computed with, for it to be mixed with new work."""

import functools
import hashlib
from pathlib import Path

import jax

import jaxpinch


def numerics() -> str:
    """What must be the same for results from different runs or machines to be mixed."""
    settings = jax.config.values
    generator = settings["jax_default_prng_impl"]
    if settings.get("jax_threefry_partitionable") is False:
        generator += " (old streams)"
    precision = jax.dtypes.canonicalize_dtype(float)
    return f"jaxpinch {jaxpinch.__version__} ({source_digest()[:8]}), JAX {jax.__version__}, {precision}, {generator}"


@functools.cache
def source_digest() -> str:
    """A clone changes between releases, and its version number does not."""
    root, digest = Path(jaxpinch.__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in (*root.rglob("*.py"), *root.rglob("*.npz"))):
        if not name.startswith(("cli/", "plots/")):
            # Git on Windows rewrites line ends.
            digest.update((root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
