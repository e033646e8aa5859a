"""Users with two antennas: the matrix WMMSE beside batched NumPy, and the memory that it takes."""

import jax
import numpy as np

import jaxpinch as jp
from benchmarks import numpy_user_arrays as plain
from benchmarks.harness import KEY, race, table
from benchmarks.resources import measure, python


def scene(num_drops):
    system = jp.System(6, noise_dbm=-90, power_dbm=5, target_rate=0, antennas_per_user=2)
    drops = jp.sample_drops(KEY, system, num_drops, 3, jp.RandomLayout())
    return system, drops, jax.random.uniform(jax.random.key(1), (num_drops, 6)) * system.length_m


def against_numpy(num_drops=4096):
    """NumPy is given its channels, and jaxpinch's times include working them out."""
    system, drops, positions = scene(num_drops)
    h = np.asarray(jp.channel(system, drops, positions) * system.transmit_snr**0.5)
    contestants = {"jaxpinch, the default": lambda: jp.batch_sumrate(system, drops, positions)}
    for count in (20, 200):
        fixed = jp.WMMSE(iterations=count)
        contestants[f"jaxpinch, {count} iterations"] = lambda b=fixed: jp.batch_sumrate(system, drops, positions, b)
        contestants[f"NumPy, {count} iterations"] = lambda n=count: plain.rates(h, plain.wmmse(h, n)).sum(axis=1)
    timings = race(contestants).items()
    rows = [[name, f"{rates.mean():.3f}", f"{1e6 * seconds / num_drops:,.0f}"] for name, (rates, seconds, _) in timings]
    table("Users with two antennas, K = 6 and M = 3", ["", "Sum rate", "µs a drop"], rows)
    code = "import jaxpinch as jp; from benchmarks.user_arrays import scene; jp.batch_sumrate(*scene(10_000))"
    print(f"\nThe default on 10,000 drops peaks at {measure(python(code))[1]:.2f} GB.")
