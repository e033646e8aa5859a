"""From a channel to what is sent, for one drop, in units where the noise and the power budget are 1."""
