"""Fast paths for a linear downlink, which rank positions by a rank-one update instead of running a beamformer."""
