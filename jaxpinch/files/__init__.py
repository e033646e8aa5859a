"""Plumbing for files: text, safe writes, archives and strict settings."""
