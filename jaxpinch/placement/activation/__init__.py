"""Antennas that are fixed in place, and switched on or off."""
