"""Longer pilots give a better estimate, and leave less time for data. How long should they be?

$ python pilots.py
    ls: 19.7 bit/s/Hz with 20 symbols
    lmmse: 20.6 bit/s/Hz with 20 symbols
"""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxpinch as jp
from jaxpinch import plots

system = jp.System(power_dbm=15, noise_dbm=-90, fading=jp.Rician(10))
drops, lengths = jp.sample_drops(jax.random.key(0), system, 4000, 3, jp.RandomLayout()), [3, 8, 20, 50]
positions = jp.solve(system, drops, "closest", "rzf").positions

axes = Figure(figsize=(4.5, 3), layout="constrained").add_subplot(
    xlabel="Pilot symbols in 200", ylabel="Sum rate (bit/s/Hz)"
)

for estimator in ("ls", "lmmse"):
    errors = [jp.Uncertainty(pilots=jp.Pilots(-5, length, estimator, coherence=200)) for length in lengths]
    rates = [jp.batch_sumrate(system.replace(uncertainty=one), drops, positions, "rzf").mean() for one in errors]
    axes.plot(lengths, rates, marker="o", label=estimator)
    print(f"{estimator}: {max(rates):.1f} bit/s/Hz with {lengths[np.argmax(rates)]} symbols")
axes.legend()
plots.save(axes.figure, "pilots.png")
