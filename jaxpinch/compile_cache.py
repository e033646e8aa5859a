"""JAX's own cache, which the commands turn on for the small programs around ours. Nothing here loads JAX."""

import contextlib
import glob
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

_FAULT = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


def keep_compiled_code(folder: Path) -> None:
    """Cache in `folder` unless the user chose another. The environment carries that to child processes."""
    defaults = {"JAX_COMPILATION_CACHE_DIR": str(folder), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for name, value in defaults.items():
        if name not in os.environ:
            os.environ[name] = value
            if "jax" in sys.modules:
                sys.modules["jax"].config.update(name.lower(), float(value) if name.endswith("SECS") else value)


def heal_when_damaged() -> None:
    """Remove an entry that JAX cannot read, so that it writes a new one.

    A full disk or a kill leaves half an entry, which JAX warns of and never replaces. Its warning is the only
    sign; should the wording change, the warning is simply shown again.
    """
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *details: Any, **options: Any) -> None:
        if (fault := re.match(_FAULT, str(message))) is None:
            show(message, *details, **options)
        elif fault[1] == "reading":
            # The warning names the function but not which of its entries, so they all go.
            folder = Path(sys.modules["jax"].config.jax_compilation_cache_dir)
            for entry in folder.glob(f"{glob.escape(fault[2])}-*-cache"):
                with contextlib.suppress(OSError):
                    entry.unlink()

    warnings.filterwarnings("always", _FAULT)
    warnings.showwarning = heal_or_show
