"""From a channel to a precoder.

A beamformer is a callable `(channel, target_rate, key) -> precoder` for one drop, in units where
the noise and the power budget are 1. It may return a `Beamforming` to report its iterations.
"""
