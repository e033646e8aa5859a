"""What stored work must have been computed with, for it to be mixed with new work."""

import contextlib
import functools
import hashlib
import os
import platform
import re
import sys
import time
from pathlib import Path

import jax
import jaxlib

import jaxpinch

SWAYING_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
)
_IDLE_SETTINGS = "cache|_log_|logging|traceback|pallas|mosaic"
_IMPORTED_AT = time.time()


def jax_settings() -> tuple[object, ...]:
    """The present values of JAX's settings that a compiled program depends on."""
    return tuple(map(jax.config.values.get, SWAYING_SETTINGS))  # Some are not attributes.


def numerics() -> str:
    """What must be the same for results from different runs or machines to be mixed."""
    settings = jax.config.values
    generator = settings["jax_default_prng_impl"]
    if settings.get("jax_threefry_partitionable") is False:
        generator += " (old streams)"
    precision = jax.dtypes.canonicalize_dtype(float)
    return f"jaxpinch {jaxpinch.__version__} ({source_digest()[:8]}), JAX {jax.__version__}, {precision}, {generator}"


def compiler(devices: tuple[jax.Device, ...]) -> str:
    """All that machine code depends on, apart from the program itself."""
    settings = {name: value for name, value in sorted(jax.config.values.items()) if not re.search(_IDLE_SETTINGS, name)}
    versions = sys.version, jax.__version__, jaxlib.__version__, devices[0].client.platform_version
    hardware = processor(), [(device.platform, device.device_kind, device.id) for device in devices]
    return repr((versions, hardware, settings, os.environ.get("XLA_FLAGS")))


@functools.cache
def processor() -> str:
    """Its model and instruction sets. Where those are not known, code stays on the machine that made it."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        if found := {line for line in lines if re.match(r"(model name|flags|Features|CPU part)\s*:", line)}:
            return " ".join(sorted(found))
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


@functools.cache
def source_digest() -> str:
    """A clone changes between releases, and its version number does not."""
    digest = hashlib.sha256()
    for path in _sources():
        # Git on Windows rewrites line ends.
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def source_has_changed() -> bool:
    """Since the import, so that the files may no longer say what is running."""
    try:
        return not _sources() or any(path.stat().st_mtime >= _IMPORTED_AT for path in _sources())
    except OSError:
        return True


@functools.cache
def _sources() -> list[Path]:
    root = Path(jaxpinch.__file__).parent
    names = sorted(path.relative_to(root).as_posix() for path in (*root.rglob("*.py"), *root.rglob("*.npz")))
    return [root / name for name in names if not name.startswith(("cli/", "plots/"))]
