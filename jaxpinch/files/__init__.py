"""Users' files: safe writes, archives, tables and floor plans."""
