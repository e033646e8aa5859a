"""Random streams. Each use of a key has a tag of its own, and stored results depend on their values."""

import enum

import jax
from jaxtyping import ArrayLike, PRNGKeyArray


class Stream(enum.IntEnum):
    BLOCKAGE = 0
    FADING = 1
    ANTENNA_ERROR = 2
    USER_ERROR = 3
    CHANNEL_ERROR = 4
    PILOTS = 5
    BEAMFORMER = 0x6265616D
    IMAGINED_ERRORS = 0x696D6167
    OUTAGE = 0x6F757467
    METHOD = 0x706C6163
    FEASIBLE_START = 0x73746172
    WALK = 0x77616C6B
    OTHERS = 0x6F746872
    TRAINING = 2**32 - 1

    def of(self, key: PRNGKeyArray) -> PRNGKeyArray:
        return jax.random.fold_in(key, self.value)


def key_from(data: ArrayLike) -> PRNGKeyArray:
    """The key of two raw words, whatever kind JAX makes by default."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")  # type: ignore[arg-type]
