"""A JAX simulator for pinching-antenna systems in rooms with obstacles."""

import importlib
import sys
from pathlib import Path

import lazy_loader

__version__ = "0.4.0"

# The public names are listed in __init__.pyi and load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# Importing the engine turns on float64. The command line puts that off, so that --help need not load JAX, and only
# the program's name tells it apart this early. A wrong guess is harmless: every numerical module imports the engine.
if Path(sys.argv[0] if sys.argv else "").stem != "jaxpinch" and sys.orig_argv[1:3] != ["-m", "jaxpinch"]:
    importlib.import_module("jaxpinch.engine")
