"""How computations run: records, checks, batching and loops. Nothing here knows about radio."""

from . import settings
from .arithmetic import (
    SHORT_AXIS,
    Flag,
    Index,
    Number,
    Pair,
    Target,
    finite,
    from_db,
    inverse,
    log2_product,
    lowest,
    near_argmax,
    negligible,
    phasor,
    power_of,
    reciprocal,
    root,
    select,
    short_reduce,
    short_sum,
    stored,
)
from .batching import map_drops
from .checks import extremes, library_for
from .devices import on_cpu
from .jax_internals import VECTORISES_SHORT_LOOPS, is_transformed
from .keys import Stream, key_from
from .loops import Best, in_every_drop, iterate
from .own_code import fresh_jit, has_own_code
from .precision import is_float64
from .records import Opaque, Record, StaticInt, Unstated, as_pytree, resolve, static, unwrapped
from .settings import numerics
from .tiles import drops_last, in_tiles, map_tiles

settings.apply()
