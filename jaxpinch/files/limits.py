"""Limits on what a file may hold. They are far above real use, and catch slips quickly."""

MAX_CSV_BYTES = 64 * 2**20
MAX_CSV_ROWS = 1_000_000
