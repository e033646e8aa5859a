"""From drops to antenna positions.

A method is a callable `(problem, key) -> positions` for one drop. It may return a `Placement`
to report its iterations, or a whole `Solution` if it does its own transmission.
"""
