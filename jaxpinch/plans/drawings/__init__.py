"""Floor plans from DXF drawings. It needs the `dxf` extra."""
