"""What makes a building of a drawing or an IFC model."""
