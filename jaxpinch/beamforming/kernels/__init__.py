"""Tuned forms of the maths in the folder above. A test holds each to its plain form."""
