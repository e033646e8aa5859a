"""Fast paths that suit the plain sum rate of a linear downlink, and nothing else."""
