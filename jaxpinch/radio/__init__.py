"""From a scene to line of sight, channels and rates."""
