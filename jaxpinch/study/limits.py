"""Limits on what a study may ask for. They are far above real use, and catch slips quickly."""

MAX_DROPS = 1_000_000_000
MAX_CHUNKS = 10_000_000
MAX_USERS = 256
MAX_METHODS = 64
MAX_SWEEP_POINTS = 10_000
MAX_KEY_DEPTH = 64
MAX_SCENARIO_BYTES = 16 * 2**20
MAX_IN_MEMORY_BYTES = 2**30
"""For results that are held whole: those returned without a file, and `.mat` files."""
