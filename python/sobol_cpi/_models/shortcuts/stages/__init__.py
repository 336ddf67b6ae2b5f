"""Stages: each maps changed inputs to changed outputs, and imports no model library."""
