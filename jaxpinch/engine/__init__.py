"""How computations run: records, checks, batching and loops. Nothing here knows about radio."""

from . import jax_internals, settings  # noqa: F401  The first watches for forks from here on.

settings.apply()
