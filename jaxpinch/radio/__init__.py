"""From a scene to line of sight, channels, rates and objectives."""
