"""The settings of JAX that importing jaxpinch makes, and all that a result or a compiled program depends on."""

import contextlib
import functools
import glob
import hashlib
import math
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

import jaxpinch
from jaxpinch.errors import InputError

DEFAULT_CACHE_MB = 1000
SHORTEST_KEPT_COMPILE_S = 0.05
"""JAX reads the whole folder for each entry that it adds, so the smallest programs stay out."""
SWAYING_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)
_CACHE_FAULT = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


def apply() -> None:
    """Whatever the user has set stays as it is."""
    # Link SNR is near 75 dB and phases reach 46,000 rad, which float32 barely resolves.
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    limit_bytes = _cache_limit_bytes()
    if jax.config.values["jax_compilation_cache_dir"] is None and limit_bytes and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        for name, usual, value in (
            ("jax_compilation_cache_max_size", -1, limit_bytes),
            ("jax_persistent_cache_min_compile_time_secs", 1, SHORTEST_KEPT_COMPILE_S),
        ):
            if jax.config.values[name] == usual and name.upper() not in os.environ:
                jax.config.update(name, value)
    heal_cache_when_damaged()


def setting(name: str) -> Any:
    """Its present value. `jax.config.values` would copy all of them, which a small call would feel."""
    return getattr(jax.config, name)


def jax_settings() -> tuple[object, ...]:
    """The present values of JAX's settings that a compiled program depends on."""
    return *map(setting, SWAYING_SETTINGS), jax.config.read("jax_disable_most_optimizations")  # A flag is no attribute.


def _cache_limit_bytes() -> int:
    text = os.environ.get("JAXPINCH_CACHE_MB", "").strip() or str(DEFAULT_CACHE_MB)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return math.ceil(min(1e6 * float(text), sys.maxsize))
    raise InputError(f"JAXPINCH_CACHE_MB must be a number of megabytes, such as {DEFAULT_CACHE_MB}, got {text!r}")


def _cache_folder() -> Path | None:
    """None if the cache is off or cannot be written. Entries are machine code, so nobody else may write them."""
    chosen = os.environ.get("JAXPINCH_CACHE", "").strip()
    if chosen.lower() in ("off", "0", "false", "no", "none"):
        return None
    is_usual = chosen.lower() in ("", "on", "1", "true", "yes")
    folder = Path(platformdirs.user_cache_dir("jaxpinch") if is_usual else os.path.expanduser(chosen), "jax").absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    status = folder.stat()
    is_private = sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if is_private and os.access(folder, os.W_OK) else None


def heal_cache_when_damaged() -> None:
    """A full disk or a kill leaves half an entry, which JAX warns of and never replaces. Remove it instead.

    The warning is the only sign. Should its wording change, it is simply shown again.
    """
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *details: Any, **options: Any) -> None:
        if (fault := re.match(_CACHE_FAULT, str(message))) is None:
            return show(message, *details, **options)
        folder = Path(jax.config.values["jax_compilation_cache_dir"])
        if fault[1] == "reading":
            # The warning names the function but not which of its entries, so they all go.
            damaged = list(folder.glob(f"{glob.escape(fault[2])}-*-cache"))
        else:
            # One entry without its time of use stops JAX from adding any other.
            damaged = [folder / f"{key}-cache" for key in re.findall(r"([^\\/']+)-atime'", str(message))]
        for entry in damaged:
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.filterwarnings("always", _CACHE_FAULT)
    warnings.showwarning = heal_or_show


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
