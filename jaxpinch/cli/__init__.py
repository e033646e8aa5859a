"""The `jaxpinch` command: a thin layer over the library. Commands import it only when they run."""
