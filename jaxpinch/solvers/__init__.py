"""Numerical methods that know nothing of radio: an optimiser, small systems, matching and implicit derivatives."""
