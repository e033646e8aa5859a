"""From drops to antenna positions."""
