"""Users walk; how fast must the antennas be to keep up?

It prints:

    $ python walking_users.py
     0.0 m/s: 76.0 bit/s/Hz, 0.5% of users in outage
     0.5 m/s: 79.4 bit/s/Hz, 0.4% of users in outage
     2.0 m/s: 84.4 bit/s/Hz, 0.3% of users in outage
    10.0 m/s: 88.6 bit/s/Hz, 0.3% of users in outage
"""

import jax

import jaxpinch as jp
from jaxpinch import plots

system, key = jp.System(), jax.random.key(0)
drops = jp.sample_drops(key, system, num_drops=32, num_users=4, layout=jp.DiamondLayout(1.5))
for speed in (0.0, 0.5, 2.0, 10.0):
    motion = jp.Motion(jp.RandomWaypoint(speed_m_per_s=1.4), steps=30, step_s=0.5, antenna_speed_m_per_s=speed)
    walk = jp.rollout(system, drops, jp.load_policy("default"), "rzf", motion=motion, key=key)
    print(
        f"{speed:4.1f} m/s: {walk.solution.sum_rate.mean():.1f} bit/s/Hz, {walk.outage.mean():.1%} of users in outage"
    )
plots.save_animation(system, drops, walk, "walking-users.gif")
