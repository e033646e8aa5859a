"""One drop in the browser, to be moved by hand. It needs the `explore` extra."""
