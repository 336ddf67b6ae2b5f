"""Samplers: draws of a feature given all the other columns."""
