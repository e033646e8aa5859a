"""Where the waveguides themselves should run."""
