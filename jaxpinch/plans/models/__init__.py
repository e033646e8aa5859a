"""IFC models. It needs the `ifc` extra."""
