"""Limits on what a file may hold. They are far above real use, and catch slips quickly."""

MAX_CSV_BYTES = 64 * 2**20
MAX_CSV_ROWS = 1_000_000
MAX_UNPACKED_WORKBOOK_BYTES = 256 * 2**20
MAX_DRAWING_BYTES = 256 * 2**20
MAX_DRAWING_VERTICES = 2_000_000
MAX_SHEET_SHAPES = 1_000_000
"""In all of a drawing, of which only a window is read."""
MAX_BLOCK_DEPTH = 64
MAX_MODEL_DEPTH = 1024
"""Of references in an IFC model. A wall that is cut many times has one for each cut."""
MAX_MODEL_PARTS = 10_000_000
