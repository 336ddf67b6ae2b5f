"""Samplers, which redraw a feature given the other columns. They know no model."""
