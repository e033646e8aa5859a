import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpinch as jp
from tests.support import KEY

SYSTEM, DROPS, X = jp.System(), jp.Drops(np.ones((3, 4, 2))), np.ones(4)
CASES = {
    "num_waveguides must be at least 1, got 0": lambda: jp.System(0),
    "num_waveguides must be a whole number, got 2.5": lambda: jp.System(2.5),
    "length_m must be above 0, got -3": lambda: jp.System(length_m=-3),
    "power_dbm must be finite, got nan": lambda: jp.System(power_dbm=np.nan),
    "power_dbm must hold real numbers, got '30'": lambda: jp.System(power_dbm="30"),
    "power_dbm must be one number": lambda: jp.System(power_dbm=[1, 2]),
    "waveguide_y_m[1] must be at most 20, got 21": lambda: jp.System(2, waveguide_y_m=[1, 21]),
    "waveguide_y_m must have shape (4,)": lambda: jp.System(waveguide_y_m=[1, 2]),
    "users must have shape (n, M, 2)": lambda: jp.Drops(np.ones((4, 2))),
    "users[0, 0, 1] must be finite, got inf": lambda: jp.Drops([[[1, np.inf]]]),
    "users must be an array with rows of equal length": lambda: jp.Drops([[[1, 2], [3]]]),
    "radii[0] must be at least 0, got -1": lambda: jp.Cylinders([[1, 1]], [-1]),
    "radii must have shape (1,) or (n, 1), got (2,)": lambda: jp.Cylinders([[1, 1]], [1, 1]),
    "centers must have shape (B, 2) or (n, B, 2), got (1, 3)": lambda: jp.Cylinders([[1, 1, 1]], [1]),
    "centers is given for 2 drops but users for 3": lambda: jp.Drops(DROPS.users, jp.Cylinders(np.ones((2, 1, 2)), 1)),
    "obstacles must be shapes": lambda: jp.Drops(DROPS.users, np.ones((1, 3))),
    "positions must have shape (4,) or (3, 4)": lambda: jp.batch_sumrate(SYSTEM, DROPS, np.ones((2, 4))),
    "positions[2] must be on the waveguide, from 0 to 30 m, got 31": lambda: jp.channel(SYSTEM, DROPS, [1, 1, 31, 1]),
    "positions[0] must be finite": lambda: jp.evaluate(SYSTEM, DROPS, X * np.nan),
    "system must be a jaxpinch.System, got Drops": lambda: jp.evaluate(DROPS, SYSTEM, X),
    "unknown beamformer 'wmse'. Did you mean 'wmmse'?": lambda: jp.evaluate(SYSTEM, DROPS, X, "wmse"),
    "unknown method 'closet'. Did you mean 'closest'?": lambda: jp.solve(SYSTEM, DROPS, "closet"),
    "write WMMSE(), not WMMSE": lambda: jp.evaluate(SYSTEM, DROPS, X, jp.WMMSE),
    "key must be one JAX key": lambda: jp.solve(SYSTEM, DROPS, "fixed", key=3),
    "must return positions of shape (4,), got (3,)": lambda: jp.solve(SYSTEM, DROPS, lambda *_: jnp.ones(3)),
    "must return a precoder of shape (4, 4)": lambda: jp.evaluate(SYSTEM, DROPS, X, lambda *_: jnp.ones(3)),
    "noise_w must be above 0": lambda: jp.precode(np.ones((2, 2)), noise_w=0),
    "channel must have shape (..., K, M)": lambda: jp.precode(np.ones(2)),
    "num_drops must be at least 1": lambda: jp.sample_drops(KEY, SYSTEM, 0, 4),
    "one drop would need about": lambda: jp.solve(jp.System(999), DROPS, jp.DiscreteSearch(100_000)),
    "no free floor": lambda: jp.sample_drops(KEY, SYSTEM, 100_000, 4, jp.GridLayout(20)),
    "radius_m = 11 does not fit": lambda: jp.sample_drops(KEY, SYSTEM, 1, 4, jp.RandomLayout(1, 11)),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_names_its_cause(message):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        CASES[message]()
