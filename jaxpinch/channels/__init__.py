"""From a scene to channels and rates. A gain is the waveguide's part times the air's, with one file for each model."""
