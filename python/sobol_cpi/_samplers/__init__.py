"""Samplers: from training rows to plans for redrawing each feature given the other columns."""
