"""The paper's experiments, its claims, and the ways to read it."""
