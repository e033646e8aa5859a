"""The air between an antenna and a point, one file a model. The waveguide's part of a gain is in `radio/`."""
