"""Users' own rooms and users: tables, DXF drawings and IFC models."""
