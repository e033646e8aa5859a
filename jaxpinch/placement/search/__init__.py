"""Searches along the waveguides, which share one move, and among antennas that are switched on or off."""
