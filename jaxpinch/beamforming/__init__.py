"""From a channel to what is sent, for one drop, in units where the noise and the power budget are 1.

A beamformer is a callable `(channel, target_rate, key) -> precoder` of a linear downlink. It may return a
`Beamforming` to report its iterations. Any other way of serving users is a `Scheme`.
"""
