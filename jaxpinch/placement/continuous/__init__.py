"""Methods that put antennas anywhere along the waveguides, for a beamformer to use."""
